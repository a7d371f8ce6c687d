# Inputs on which a comparative analysis can go wrong without a word. `cases` is their folder.
local_edition(3)
path <- function(name) file.path(cases, name)
tree <- function(name) ape::read.tree(path(paste0(name, ".nwk")))
table <- function(name) read.csv(path(paste0(name, ".csv")), row.names = 1)
column <- function(name) setNames(traits[[name]], rownames(traits))
phy <- tree("tree")
traits <- table("traits")

# Give the value, and every warning as the attribute "said".
heard <- function(code) {
  said <- capture_warnings(value <- code)
  structure(value, said = paste(said, collapse = "\n"))
}

test_that("the plain case is quiet", {
  expect_equal(round(fit_correlation(~ x + y, data = traits, tree = phy)$rho, 3), 0.540)
})

test_that("two sisters on very short branches are named, and the noise model recovers", {
  fit <- function(...) fit_correlation(~ x + y, data = table("short"), tree = tree("short"), ...)
  said <- attr(heard(fit()), "said")
  for (words in c("'sp01'", "'sp02'", "noise = TRUE")) expect_match(said, words, fixed = TRUE)
  expect_lt(abs(fit(noise = TRUE)$rho - 0.53), 0.03)
})

test_that("a polytomy has one angle and one p, whatever the names", {
  results <- sapply(1:4, function(k) {
    phy <- tree("polytomy")
    traits <- table("polytomy")
    set.seed(k)
    new <- setNames(sample(phy$tip.label), phy$tip.label)
    phy$tip.label <- unname(new)
    rownames(traits) <- new[rownames(traits)]
    test <- suppressWarnings(delta_theta_test(~ x + y, data = traits, tree = phy, seed = 1))
    c(test$statistic, test$p.value)
  })
  expect_equal(results, results[, rep(1, 4)])
})

test_that("integer row names are the labels, and a column of ranks is not", {
  fit <- heard(fit_correlation(~ x + y, data = table("numbered"), tree = tree("numbered")))
  expect_equal(round(fit$rho, 3), 0.540)
})

test_that("reconstructed ancestors are noticed, and so is the damping", {
  whole <- function(name) c(column(name), unclass(phytools::fastAnc(phy, column(name))))
  said <- attr(heard(fit_correlation(phy, whole("x"), whole("y"))), "said")
  expect_match(said, "reconstructed")
  expect_match(said, "damping = \"")
})

test_that("contrasts given as traits are refused", {
  expect_error(
    suppressWarnings(fit_correlation(phy, ape::pic(column("x"), phy), ape::pic(column("y"), phy))),
    "[Nn]o tip has a value",
    class = "treecorrxr_data_error"
  )
})

test_that("a negative correlation is called so, with the way to test it", {
  test <- function(...) delta_theta_test(~ x + y_neg, data = traits, tree = phy, seed = 1, ...)
  expect_match(attr(heard(test()), "said"), "negative.*sign = ")
  expect_equal(suppressWarnings(test(sign = -1))$p.value, 0.001)
})

test_that("a spare row that lands on an inner node is refused", {
  numbered <- ape::read.tree(text = "((0:1,1:1)4:1,(2:1,3:1)5:1)6;")
  rows <- data.frame(x = c(0.1, 0.5, 0.2, 0.9, 0.4), row.names = 0:4)
  expect_error(as_lineages(numbered, data = rows), "inner nodes '4'")
})

test_that("tip data have a value on every tip, and nothing counts as missing", {
  nodes <- read_lineages(path("tree.nwk"), traits = path("traits.csv"))
  expect_identical(is.na(nodes$x), nodes$node %in% nodes$parent)
  fit <- fit_correlation(~ x + y, nodes)
  expect_identical(c(sum(!is.na(nodes$x)), nobs(fit), fit$n_dropped), c(30L, 29L, 0L))
})

test_that("Auspice's JSON is read", {
  nodes <- read_lineages(path("auspice.json"))
  expect_identical(c(ape::Ntip(as_phylo(nodes)), nrow(nodes)), c(3L, 5L))
})
