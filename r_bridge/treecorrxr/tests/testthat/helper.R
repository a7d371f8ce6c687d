need_python <- function() {
  testthat::skip_if_not_installed("ape")
  testthat::skip_if_not(treecorr_available(), "Python with treecorr-xr is not available")
}

# A phylogeny with two correlated traits at its tips.
brownian <- function(n = 60, seed = 1) {
  set.seed(seed)
  phy <- ape::rtree(n)
  a <- ape::rTraitCont(phy)
  list(phy = phy, a = a, b = a + ape::rTraitCont(phy))
}

# The default angle of standardised points, all of one generation, written out literally.
literal_angle <- function(x, y) {
  centre <- -2 * log(0.05) + 0.1
  angles <- sort(atan2(y + centre, x + centre)) * 180 / pi
  m <- floor(0.05 * length(angles)) + 1
  mean(utils::tail(angles, m) - utils::head(angles, m))
}

# The correlation of two traits' contrasts through the origin, from ape alone.
pic_correlation <- function(phy, a, b) {
  u <- ape::pic(a, phy)
  v <- ape::pic(b, phy)
  sum(u * v) / sqrt(sum(u^2) * sum(v^2))
}

column <- function(table, name) {
  stats::setNames(table[[name]], rownames(table))
}

# An object laid out as caper's comparative.data() makes it, which numbers the inner nodes.
as_caper <- function(phy, data) {
  phy$node.label <- length(phy$tip.label) + seq_len(phy$Nnode)
  parts <- list(phy = phy, data = data[phy$tip.label, ], data.name = "data", phy.name = "phy")
  structure(c(parts, list(dropped = list(tips = character()))), class = "comparative.data")
}

# The paper's model, whose correlation on tips is that of ape's contrasts.
paper_fit <- function(...) {
  fit_correlation(..., model = "paper")
}
