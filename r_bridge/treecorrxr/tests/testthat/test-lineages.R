need_python()

test_that("a dataset comes back from Python as it went", {
  cells <- simulate_lineages(0.5, 3, n_obs = list(1, 3), lineages = 2, replicates = 2, seed = 1)
  expect_identical(as_lineages(cells), cells)
  expect_identical(dim(cells$x), c(nrow(cells), 2L))
  expect_error(as_lineages(rbind(cells, cells)), "repeated rows", class = "treecorrxr_data_error")
})

test_that("node means are those of R", {
  cells <- simulate_lineages(0.5, 3, n_obs = list(1, 3), seed = 1)
  means <- node_means(cells)
  expect_equal(means$x, as.vector(tapply(cells$x, cells$node, mean)))
  movie <- simulate_lineages(0.5, 6, n_obs = list(8, 12), frames = c(5, 45), seed = 1)
  expect_identical(node_means(movie)$n_obs, as.vector(table(movie$node)))
})

test_that("cycles sum up the cells that were seen whole", {
  table <- data.frame(
    cell = rep(c("P", "A", "B", "C"), c(2, 3, 3, 1)),
    mother = rep(c(NA, "P", "A", "B"), c(2, 3, 3, 1)),
    frame = 1:9, size = c(3, 4, 2, 3, 4.5, 2.2, 3, 4, 2)
  )
  cycles <- function(...) {
    cells <- cell_cycles(table, ..., node = "cell", parent = "mother", time = "frame")
    cells[order(cells$node_generation)[-3], ]
  }
  expect_identical(cycles(added = c("size", "change"))$added, c(NA, 2.5, NA))
  expect_identical(cycles("last", whole = FALSE)$size, c(4, 4.5, 2))
  expect_identical(cycles(length = c("size", "first"))$length, c(NA, 2, NA))
  expect_identical(cycles(length = "duration")$length, c(NA, 3, NA))
  expect_error(cycles(added = "size"), 'c("size", "first")', fixed = TRUE)
})

test_that("cycles keep the whole cells of a table with one row per cell", {
  table <- simulate_lineages(0.5, 4, lineages = 2, seed = 1)
  whole <- table$parent >= 0 & table$node %in% table$parent
  cells <- cell_cycles(table)
  expect_identical(cells$x, replace(table$x, !whole, NA))
  expect_match(attr(cells, "reading_notes"), "12 have a whole cycle")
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

test_that("the individuals of a species are tips of length 0, from a table or from vectors", {
  case <- brownian(10)
  d <- data.frame(species = rep(case$phy$tip.label, 1:10), x = 1:55 / 2, y = stats::rnorm(55))
  nodes <- as_lineages(case$phy, data = d, individuals = TRUE)
  own <- nodes[!is.na(nodes$x), ]
  expect_identical(nodes$name[match(own$parent, nodes$node)], d$species[match(own$x, d$x)])
  expect_identical(own$branch_length, numeric(55))
  vectors <- lapply(d[-1], stats::setNames, d$species)
  expect_identical(as_lineages(case$phy, data = vectors, individuals = TRUE), nodes)
  expect_error(as_lineages(case$phy, data = d), "individuals = TRUE")
  expect_error(
    delta_theta(case$phy, "x", case$a, data = d, individuals = TRUE), "for each individual"
  )
})

test_that("edges and rows to leave out are given as R holds them", {
  nodes <- data.frame(cell = c("P", "A", "B", "C"), size = 1:4, well = c("w", "w", "x", "y"))
  links <- data.frame(from = c("P", "P", "A"), to = c("A", "B", "C"))
  mothers <- function(...) {
    cells <- as_lineages(nodes, node = "cell", ...)
    stats::setNames(cells$name[match(cells$parent, cells$node)], cells$name)
  }
  all <- c(P = NA, A = "P", B = "P", C = "A")
  expect_mapequal(mothers(edges = links, source = "from", target = "to"), all)
  expect_mapequal(mothers(edges = all[-1]), all)
  expect_mapequal(mothers(edges = all[2]), c(all[1:2], B = NA, C = NA))
  nodes$mother <- all
  for (exclude in list(c(well = "x", well = "y"), list(size = 3:4), c("well=x", "size=4"))) {
    expect_mapequal(mothers(parent = "mother", exclude = exclude), all[1:2])
  }
  kept <- as_lineages(nodes, node = "cell", parent = "mother", exclude = c(size = 4))
  expect_identical(attr(kept, "rows_left_out"), 1L)
})
