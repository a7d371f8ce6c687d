need_python()

test_that("a dataset comes back from Python as it went", {
  cells <- simulate_lineages(0.5, 3, n_obs = list(1, 3), lineages = 2, replicates = 2, seed = 1)
  expect_identical(as_lineages(cells), cells)
  expect_identical(dim(cells$x), c(nrow(cells), 2L))
  expect_error(as_lineages(rbind(cells, cells)), "repeated rows", class = "treecorrxr_data_error")
})

test_that("node means are those of R", {
  cells <- simulate_lineages(0.5, 3, n_obs = list(1, 3), seed = 1)
  expect_equal(node_means(cells)$x, as.vector(tapply(cells$x, cells$node, mean)))
})

test_that("simulation follows set.seed, and a given tree", {
  case <- brownian(10)
  draw <- function() simulate_lineages(0.5, like = case$phy, tips_only = TRUE, brownian = TRUE)
  set.seed(1)
  first <- draw()
  expect_false(identical(draw(), first))
  set.seed(1)
  expect_identical(draw(), first)
  expect_setequal(first$name[!is.na(first$x)], case$phy$tip.label)
  counts <- simulate_lineages(0.5, marginal = c("poisson", "gamma"))
  expect_true(all(counts$x == round(counts$x)) && any(counts$y != round(counts$y)))
})

test_that("files are read by content, with traits from a file or from R", {
  case <- brownian()
  tree <- tempfile()
  traits <- tempfile()
  ape::write.nexus(case$phy, file = tree)
  utils::write.csv(data.frame(a = case$a, b = case$b), traits)
  expected <- delta_theta(case$phy, case$a, case$b)$statistic
  expect_equal(delta_theta(read_lineages(tree, traits = traits))$statistic, expected)
  expect_equal(delta_theta(tree, case$a, case$b)$statistic, expected)
  expect_true(all.equal(as_phylo(tree), case$phy))
  writeLines(c("cell;mother;size", "007;;1,5", "7;007;2"), traits)
  cells <- read_lineages(traits, node = "cell", parent = "mother")
  expect_mapequal(stats::setNames(cells$size, cells$name), c("007" = 1.5, "7" = 2))
})

test_that("two lineages are paired by name", {
  a <- data.frame(cell = c("P", "A", "B"), mother = c(NA, "P", "P"), gene = c(1, 2, 4))
  both <- pair_lineages(a, transform(a, gene = -gene)[3:1, ], node = "cell", parent = "mother")
  expect_identical(both$gene_b, -both$gene_a)
})

test_that("contrasts are ape's, at ape's node numbers", {
  case <- brownian()
  steps <- tree_increments(case$phy, data = data.frame(a = case$a))
  expected <- ape::pic(case$a, case$phy)[as.character(steps$at_node)]
  expect_equal(abs(steps$a), abs(unname(expected)), tolerance = 1e-10)
})

test_that("a store is written, extended and computed on by lineage", {
  cells <- simulate_lineages(0.8, lineages = 3, seed = 1)
  cells$lineage <- letters[cells$lineage + 1]
  path <- tempfile(fileext = ".zarr")
  write_store(subset(cells, lineage != "c"), path)
  expect_error(write_store(cells, path), "overwrite", class = "treecorrxr_error")
  store <- write_store(subset(cells, lineage == "c"), path, append = TRUE)
  expect_output(print(store), "381 nodes")
  expected <- delta_theta(cells, by = "lineage")$statistic
  expect_equal(delta_theta(store, by = "lineage")$statistic, expected)
  expect_equal(delta_theta(path, by = "lineage")$statistic, expected)
  expect_identical(as.data.frame(open_store(path, "b"))$x, cells$x[cells$lineage == "b"])
  expect_error(open_store(path, "z"), "no lineage 'z'")
})
