#' One correlation from a sample of trees
#'
#' Fits each tree of a posterior or bootstrap sample alone, and mixes what the fits say. The
#' interval so includes the doubt about the tree, and more trees do not narrow it.
#' [fit_correlation()] does the same when it sees that the trees have the same species.
#'
#' @inheritParams fit_correlation
#' @param tree A `multiPhylo`, the path of a file of several trees, or anything else that
#'   [delta_theta()] takes.
#' @param ... The options of [fit_correlation()], but not `by`. `over` names the column that tells
#'   the trees apart, if it is not `"lineage"`.
#' @return A [treecorr_result] with `rho`, `conf.int`, the two-sided `p.value`, `n_trees` that gave
#'   a fit, and `tree_share`: the share of the doubt about rho that is doubt about the tree.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' set.seed(1)
#' phy <- ape::rtree(60)
#' a <- ape::rTraitCont(phy)
#' b <- a + ape::rTraitCont(phy)
#' jittered <- function(k) ape::compute.brlen(phy, phy$edge.length * rlnorm(118, sd = 0.3))
#' fit_trees(~ a + b, tree = do.call(c, lapply(1:20, jittered)))
#' @export
fit_trees <- function(tree, x = NULL, y = NULL, ..., data = NULL, model = "auto",
                      confidence = 0.95) {
  options <- list(..., model = model, confidence = confidence)
  request <- request_of("fit_trees", environment(), options)
  new_result(request, "rho", "Correlation over a sample of trees")
}

#' Which of two groups on one tree is more strongly correlated?
#'
#' Tests the difference of the two groups' correlations. On tips each group has the tree pruned to
#' its own species. Otherwise a change belongs to the node that it ends in.
#'
#' @inheritParams fit_correlation
#' @param ... `by`, which says what group each node is in: a column, a formula or a factor, as in
#'   [delta_theta()]. Also the other options of [compare_correlations()], those of
#'   [fit_correlation()], and those for reading.
#' @param groups The labels of a and of b. They may be left out if there are just two, which then
#'   come in the order of the factor's levels.
#' @return An `htest` for rho of a minus rho of b.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' set.seed(1)
#' phy <- ape::rtree(80)
#' traits <- data.frame(a = ape::rTraitCont(phy), b = ape::rTraitCont(phy))
#' traits$diet <- gl(2, 40, labels = c("meat", "leaves"))
#' compare_groups(~ a + b, data = traits, tree = phy, by = "diet")
#' @export
compare_groups <- function(tree, x = NULL, y = NULL, ..., data = NULL, groups = NULL,
                           model = "auto", confidence = 0.95) {
  options <- list(..., groups = unname(groups), model = model, confidence = confidence)
  request <- request_of("compare_groups", environment(), options)
  comparison(request, "Comparison of two groups' correlations along a tree")
}
