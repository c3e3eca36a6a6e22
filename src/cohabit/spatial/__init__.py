"""CoS-HDFS (Fahmy et al., BDCAT 2016): layers of shapes, with locators chosen by place."""
