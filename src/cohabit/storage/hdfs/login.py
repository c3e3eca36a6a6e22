"""Keeps this process logged in to Kerberos, where the site's settings ask for that.

Hadoop logs in once, and never looks for a ticket again if it found none. With an expired ticket it
retries for up to minutes. So each request first passes `current_user`.
"""

import math
import os
import threading
import time
from contextlib import suppress
from typing import Any

from cohabit.errors import StoreError
from cohabit.storage.hdfs.java import HdfsError, hadoop, java_class, translated


class _Login:
    """The Kerberos login, of which Java has one for the whole process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._user: Any = None
        self._good_until = -math.inf
        self._was_refused = False

    def current_user(self) -> Any:
        """Return Hadoop's logged-in user, which is a new object once a first ticket is found."""
        with self._lock:
            if time.time() >= self._good_until:
                self._refresh()
            return self._user

    def refused(self) -> None:
        """Note that the login was refused, so that the next request looks for a new ticket."""
        with self._lock:
            self._good_until, self._was_refused = -math.inf, True

    def _refresh(self) -> None:
        users = hadoop("security.UserGroupInformation")
        try:
            with translated():
                user = users.getLoginUser()
                if self._was_refused and not _real(user).hasKerberosCredentials():
                    users.loginUserFromSubject(None)
                    user = users.getLoginUser()
        except HdfsError as error:
            raise StoreError(f"cannot log in to Hadoop: {error}", hint()) from None
        # Without a ticket, a delegation token may do, or the cluster may not ask for one.
        expiry, reason = math.inf, ""
        if (real := _real(user)).hasKerberosCredentials():
            if self._was_refused or _expiry(real) <= time.time():
                reason = _log_in_again(real)
            expiry = _expiry(real)
        if expiry <= time.time() and user.getTokens().isEmpty():
            problem = f"the Kerberos ticket of {real.getUserName()} has expired"
            raise StoreError(problem + (f": {reason}" if real.isFromKeytab() else ""), hint())
        self._user, self._good_until, self._was_refused = user, expiry, False


_login = _Login()
current_user, refused = _login.current_user, _login.refused


def is_configured() -> bool:
    return bool(hadoop("security.UserGroupInformation").isSecurityEnabled())


def hint() -> str:
    """Return advice on how this user gets a Kerberos ticket."""
    if os.environ.get("KRB5KEYTAB"):
        return "check that the keytab in KRB5KEYTAB has a current key for KRB5PRINCIPAL"
    if os.environ.get("KRB5CCNAME", "").startswith("FILE:"):
        return "run kinit, and try again"
    return "run kinit, and try again; Java needs the ticket in a file, as with KRB5CCNAME=FILE:PATH"


def _real(user: Any) -> Any:
    """Return the user behind a proxy user, which has no ticket of its own, or else this user."""
    return user.getRealUser() or user


def _log_in_again(user: Any) -> str:
    """Log in again from the keytab or ticket cache. Return why that failed, or "" on success."""
    source = "Keytab" if user.isFromKeytab() else "TicketCache"
    # Older clients have only the method that does nothing within a minute of the last login.
    log_in = getattr(user, f"forceReloginFrom{source}", None) or getattr(
        user, f"reloginFrom{source}"
    )
    try:
        with translated():
            log_in()
    except HdfsError as error:
        return str(error)
    return ""


def _expiry(user: Any) -> float:
    # Hadoop has no public way to a user's tickets.
    method = user.getClass().getDeclaredMethod("getSubject")
    method.setAccessible(True)
    kind = java_class("javax.security.auth.kerberos.KerberosTicket")
    expiry = -math.inf
    for ticket in method.invoke(user).getPrivateCredentials(kind.class_):
        # Hadoop's own thread destroys a ticket when it renews it.
        with suppress(AttributeError):
            if ticket.getServer().getName().startswith("krbtgt/"):
                expiry = max(expiry, int(ticket.getEndTime().getTime()) / 1000)
    return expiry
