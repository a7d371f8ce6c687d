library(testthat)
library(treecorrxr)

test_check("treecorrxr")
