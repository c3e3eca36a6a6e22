"""Stock HDFS, through Hadoop's own Java client: no other can name a file's nodes."""
