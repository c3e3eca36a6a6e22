package cohabit.hdfs;

import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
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
 * <p>The default policy places favored nodes before it asks this class for the rest.
 */
public class LocatorPlacementPolicy extends BlockPlacementPolicyDefault implements Configurable {
  /** A regular expression to find in a path. Its groups, or else all of it, are the locator. */
  public static final String PATTERN_KEY = "cohabit.locator.pattern";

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
    String locator = locatorOf(path);
    if (locator == null || count == 0 || clusterMap.getNumOfLeaves() == 0) {
      return super.chooseTarget(
          path, count, writer, chosen, returnChosen, excluded, blockSize, policy, flags);
    }
    Set<Node> avoided = excluded == null ? new HashSet<>() : new HashSet<>(excluded);
    List<DatanodeStorageInfo> all = new ArrayList<>(chosen);
    chooseByRank(locator, count, all, avoided, blockSize, policy);
    int missing = chosen.size() + count - all.size();
    // No write fails for colocation.
    if (missing > 0) {
      all.addAll(
          List.of(
              super.chooseTarget(
                  path, missing, writer, all, false, avoided, blockSize, policy, flags)));
    }
    return all.subList(returnChosen ? 0 : chosen.size(), all.size())
        .toArray(DatanodeStorageInfo.EMPTY_ARRAY);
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

  /** Adds to {@code all}: first nodes on hosts that it does not have, and then any. */
  private void chooseByRank(
      String locator,
      int count,
      List<DatanodeStorageInfo> all,
      Set<Node> avoided,
      long blockSize,
      BlockStoragePolicy policy) {
    int[] limits = getMaxNodesPerRack(all.size(), count);
    int wanted = all.size() + limits[0];
    EnumMap<StorageType, Integer> types = new EnumMap<>(StorageType.class);
    List<StorageType> present = all.stream().map(DatanodeStorageInfo::getStorageType).toList();
    policy.chooseStorageTypes((short) wanted, present).forEach(t -> types.merge(t, 1, Integer::sum));
    all.forEach(storage -> addToExcludedNodes(storage.getDatanodeDescriptor(), avoided));
    Map<UUID, DatanodeDescriptor> ranked = new TreeMap<>();
    rank(locator, NodeBase.ROOT, ranked);
    for (boolean needsNewHost : new boolean[] {true, false}) {
      for (DatanodeDescriptor node : ranked.values()) {
        if (all.size() == wanted) {
          return;
        }
        if (!needsNewHost || all.stream().noneMatch(each -> isOnHostOf(node, each))) {
          try {
            chooseLocalOrFavoredStorage(node, true, avoided, blockSize, limits[1], all, true, types);
          } catch (NotEnoughReplicasException unfit) {
            avoided.add(node);
          }
        }
      }
    }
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
