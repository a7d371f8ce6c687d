# Inputs on which a comparative analysis can go wrong without a word. `cases` is their folder.
local_edition(3)
path <- function(name) file.path(cases, name)
tree <- function(name) ape::read.tree(path(paste0(name, ".nwk")))
table <- function(name) read.csv(path(paste0(name, ".csv")), row.names = 1)
column <- function(name) setNames(traits[[name]], rownames(traits))
phy <- tree("tree")
traits <- table("traits")

rho <- function(...) fit_correlation(~ x + y, ..., model = "paper")$rho

test_that("the plain case is quiet", {
  expect_equal(round(rho(data = traits, tree = phy), 3), 0.540)
})

test_that("two sisters on very short branches do not decide the result", {
  expect_lt(abs(fit_correlation(~ x + y, table("short"), tree("short"))$rho - 0.5), 0.1)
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

test_that("integer row names are the labels", {
  expect_equal(round(rho(data = table("numbered"), tree = tree("numbered")), 3), 0.540)
})

test_that("reconstructed ancestors give way to the tips", {
  whole <- function(name) c(column(name), unclass(phytools::fastAnc(phy, column(name))))
  tips <- fit_correlation(~ x + y, traits, phy)
  expect_equal(confint(fit_correlation(phy, whole("x"), whole("y"))), confint(tips), tolerance = 1e-4)
})

test_that("contrasts given as traits are refused", {
  expect_error(
    suppressWarnings(fit_correlation(phy, ape::pic(column("x"), phy), ape::pic(column("y"), phy))),
    "[Nn]o tip has a value",
    class = "treecorrxr_data_error"
  )
})

test_that("a negative correlation gets a small p-value, and its sign", {
  test <- delta_theta_test(~ x + y_neg, data = traits, tree = phy, seed = 1)
  expect_lt(test$p.value, 0.01)
  expect_output(print(test), "sign: negative")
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
