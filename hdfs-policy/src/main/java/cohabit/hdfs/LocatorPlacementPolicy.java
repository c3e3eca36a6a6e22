package cohabit.hdfs;

import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Collection;
import java.util.EnumMap;
import java.util.EnumSet;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.UUID;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.hadoop.conf.Configurable;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.StorageType;
import org.apache.hadoop.hdfs.AddBlockFlag;
import org.apache.hadoop.hdfs.protocol.BlockStoragePolicy;
import org.apache.hadoop.hdfs.server.blockmanagement.BlockPlacementPolicyDefault;
import org.apache.hadoop.hdfs.server.blockmanagement.DatanodeDescriptor;
import org.apache.hadoop.hdfs.server.blockmanagement.DatanodeStorageInfo;
import org.apache.hadoop.net.Node;
import org.apache.hadoop.net.NodeBase;

/**
 * Places all blocks whose paths give one locator on one set of DataNodes, and keeps no state.
 *
 * <p>A locator ranks the nodes by a hash of both (rendezvous hashing), and takes the first ones that
 * the host and rack rules allow. A node's loss changes no other node's rank, so re-replication
 * sends all of a locator's blocks to the same new node.
 *
 * <p>Favored nodes come first, and the ranking supplies the replicas that they leave open.
 */
public class LocatorPlacementPolicy extends BlockPlacementPolicyDefault implements Configurable {
  /** A regular expression to find in a path. Its groups, or else all of it, are the locator. */
  public static final String PATTERN_KEY = "cohabit.locator.pattern";

  /** What one block needs, with the nodes in its locator's order. */
  private record Goal(
      Collection<DatanodeDescriptor> nodes, int replicas, int mostPerRack, long blockSize) {}

  private Configuration conf;
  private Pattern pattern;

  @Override
  public void setConf(Configuration conf) {
    this.conf = conf;
    String text = conf.getTrimmed(PATTERN_KEY, "");
    pattern = text.isEmpty() ? null : Pattern.compile(text);
  }

  @Override
  public Configuration getConf() {
    return conf;
  }

  /** For new blocks without favored nodes, pipeline recovery, re-replication and WebHDFS. */
  @Override
  public DatanodeStorageInfo[] chooseTarget(
      String path,
      int count,
      Node writer,
      List<DatanodeStorageInfo> chosen,
      boolean returnChosen,
      Set<Node> excluded,
      long blockSize,
      BlockStoragePolicy policy,
      EnumSet<AddBlockFlag> flags) {
    return chooseTarget(
        path, count, writer, chosen, returnChosen, excluded, blockSize, policy, flags, null);
  }

  /** Hadoop gives {@code types} when favored nodes have taken some of the policy's storage types. */
  @Override
  public DatanodeStorageInfo[] chooseTarget(
      String path,
      int count,
      Node writer,
      List<DatanodeStorageInfo> chosen,
      boolean returnChosen,
      Set<Node> excluded,
      long blockSize,
      BlockStoragePolicy policy,
      EnumSet<AddBlockFlag> flags,
      EnumMap<StorageType, Integer> types) {
    String locator = locatorOf(path);
    if (locator == null || count == 0 || clusterMap.getNumOfLeaves() == 0) {
      return super.chooseTarget(
          path, count, writer, chosen, returnChosen, excluded, blockSize, policy, flags, types);
    }
    Set<Node> avoided = excluded == null ? new HashSet<>() : new HashSet<>(excluded);
    List<DatanodeStorageInfo> all = new ArrayList<>(chosen);
    int[] limits = getMaxNodesPerRack(all.size(), count);
    Goal goal = new Goal(ranked(locator), all.size() + limits[0], limits[1], blockSize);

    // A storage type that no node can give is replaced by the storage policy's fallback.
    EnumSet<StorageType> unavailable = EnumSet.noneOf(StorageType.class);
    EnumMap<StorageType, Integer> open =
        types == null ? typesLacking(policy, goal, all, unavailable, chosen) : types.clone();
    chooseByRank(goal, all, avoided, open);
    while (all.size() < goal.replicas() && unavailable.addAll(open.keySet())) {
      open = typesLacking(policy, goal, all, unavailable, chosen);
      chooseByRank(goal, all, avoided, open);
    }

    // No write fails for colocation: the default policy takes even a stale node if it must.
    int missing = goal.replicas() - all.size();
    if (missing > 0) {
      all.addAll(
          List.of(
              super.chooseTarget(
                  path, missing, writer, all, false, avoided, blockSize, policy, flags, null)));
    }
    return all.subList(returnChosen ? 0 : chosen.size(), all.size())
        .toArray(DatanodeStorageInfo.EMPTY_ARRAY);
  }

  /**
   * Ranks the rest here, where the favored nodes count towards the host and rack rules. Hadoop's
   * later call of {@code chooseTarget} does not say which nodes the block already has.
   */
  @Override
  protected void chooseFavouredNodes(
      String path,
      int count,
      List<DatanodeDescriptor> favored,
      Set<Node> excluded,
      long blockSize,
      int mostPerRack,
      List<DatanodeStorageInfo> all,
      boolean avoidStale,
      EnumMap<StorageType, Integer> types)
      throws NotEnoughReplicasException {
    super.chooseFavouredNodes(
        path, count, favored, excluded, blockSize, mostPerRack, all, avoidStale, types);
    String locator = all.size() < count ? locatorOf(path) : null;
    if (locator != null) {
      chooseByRank(new Goal(ranked(locator), count, mostPerRack, blockSize), all, excluded, types);
    }
  }

  private String locatorOf(String path) {
    Matcher match = pattern == null || path == null ? null : pattern.matcher(path);
    if (match == null || !match.find()) {
      return null;
    }
    StringBuilder locator = new StringBuilder();
    for (int group = Math.min(1, match.groupCount()); group <= match.groupCount(); group++) {
      locator.append(match.group(group)).append('/');
    }
    return locator.toString();
  }

  private static EnumMap<StorageType, Integer> typesLacking(
      BlockStoragePolicy policy,
      Goal goal,
      List<DatanodeStorageInfo> all,
      EnumSet<StorageType> unavailable,
      List<DatanodeStorageInfo> before) {
    List<StorageType> present = all.stream().map(DatanodeStorageInfo::getStorageType).toList();
    EnumMap<StorageType, Integer> types = new EnumMap<>(StorageType.class);
    policy
        .chooseStorageTypes((short) goal.replicas(), present, unavailable, before.isEmpty())
        .forEach(type -> types.merge(type, 1, Integer::sum));
    return types;
  }

  /**
   * Adds to {@code all}: first nodes on hosts that it does not have, and then any. Takes the storage
   * types that it has found out of {@code types}.
   */
  private void chooseByRank(
      Goal goal,
      List<DatanodeStorageInfo> all,
      Set<Node> excluded,
      EnumMap<StorageType, Integer> types) {
    // Hadoop excludes each node that it tries, but one that is unfit now may suit a later attempt.
    Set<Node> tried = new HashSet<>(excluded);
    all.forEach(storage -> addToExcludedNodes(storage.getDatanodeDescriptor(), tried));
    for (boolean needsNewHost : new boolean[] {true, false}) {
      for (DatanodeDescriptor node : goal.nodes()) {
        if (all.size() >= goal.replicas()) {
          return;
        }
        if (!needsNewHost || all.stream().noneMatch(each -> isOnHostOf(node, each))) {
          try {
            chooseLocalOrFavoredStorage(
                node, true, tried, goal.blockSize(), goal.mostPerRack(), all, true, types);
          } catch (NotEnoughReplicasException unfit) {
            tried.add(node);
          }
        }
      }
    }
  }

  private Collection<DatanodeDescriptor> ranked(String locator) {
    Map<UUID, DatanodeDescriptor> ranked = new TreeMap<>();
    rank(locator, NodeBase.ROOT, ranked);
    return ranked.values();
  }

  private void rank(String locator, String below, Map<UUID, DatanodeDescriptor> ranked) {
    List<Node> children = clusterMap.getDatanodesInRack(below);
    for (Node child : children == null ? List.<Node>of() : children) {
      if (child instanceof DatanodeDescriptor node) {
        byte[] both = (locator + node.getDatanodeUuid()).getBytes(StandardCharsets.UTF_8);
        ranked.put(UUID.nameUUIDFromBytes(both), node);
      } else {
        rank(locator, NodeBase.getPath(child), ranked);
      }
    }
  }

  private static boolean isOnHostOf(DatanodeDescriptor node, DatanodeStorageInfo storage) {
    return node.getHostName().equals(storage.getDatanodeDescriptor().getHostName());
  }
}
