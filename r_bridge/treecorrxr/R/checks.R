#' Would the answer mislead?
#'
#' Looks for what would make [delta_theta_test()] or [fit_correlation()] mislead: noise, a trend
#' that both variables share, steps across divisions or a few changes that decide the result, steps
#' that grow with time, a damping that fits badly, reconstructed ancestors, and a correlation of the
#' sign that is not tested. A single test or fit warns of the same findings, but results by group
#' do not. Follow a remedy and check again, since one fault can hide another.
#'
#' @inheritParams delta_theta
#' @param ... The options that you would give [delta_theta()] or [fit_correlation()], but not `by`.
#' @return A data frame with a row per `check`, which is also its row name: whether the fault was
#'   `found`, the `evidence`, and the `remedy`. It prints the faults that were found.
#' @examplesIf treecorr_available()
#' noisy <- simulate_lineages(0.7, 5, n_obs = 20, noise = 2, seed = 1)
#' checks <- check_correlation(~ x + y, noisy)
#' checks
#' checks["noise", "found"]
#' @export
check_correlation <- function(tree, x = NULL, y = NULL, ..., data = NULL) {
  checks <- send(request_of("check", environment(), list(...)))
  structure(checks, row.names = checks$check, class = c("treecorr_checks", "data.frame"))
}

#' @export
print.treecorr_checks <- function(x, ...) {
  if (!all(c("check", "found", "evidence", "remedy") %in% names(x))) {
    return(NextMethod())
  }
  for (k in which(x$found)) {
    writeLines(strwrap(paste0(x$check[k], ": ", x$evidence[k]), exdent = 2L))
    writeLines(c(strwrap(x$remedy[k], indent = 2L, exdent = 2L), ""))
  }
  if (!all(x$found)) {
    writeLines(strwrap(paste("Not found:", toString(x$check[!x$found]))))
  }
  invisible(x)
}
