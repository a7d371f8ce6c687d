#' What did the fit find in the data?
#'
#' Lists what [fit_correlation()] found and what it did about it: noise, a trend that both variables
#' share, steps across divisions, gross values, values that return to a mean, a correlation that
#' depends on the time scale, and reconstructed ancestors.
#'
#' @inheritParams delta_theta
#' @param ... The options of [fit_correlation()], but not `model`.
#' @return A data frame with a row per `check`, which is also its row name: whether it was `found`,
#'   the `evidence`, and the fit's `action`. It prints what was found. With `by`, the first column
#'   holds the group, and a row is named as in `"meat:noise"`.
#' @examplesIf treecorr_available()
#' noisy <- simulate_lineages(0.7, 5, n_obs = 20, noise = 2, seed = 1)
#' checks <- check_correlation(~ x + y, noisy)
#' checks
#' checks["noise", "found"]
#' @export
check_correlation <- function(tree, x = NULL, y = NULL, ..., data = NULL) {
  checks <- send(request_of("check", environment(), list(...)))
  labels <- do.call(paste, c(unname(checks[seq_len(match("check", names(checks)))]), sep = ":"))
  structure(checks, row.names = labels, class = c("treecorr_checks", "data.frame"))
}

#' @export
print.treecorr_checks <- function(x, ...) {
  if (!all(c("check", "found", "evidence", "action") %in% names(x))) {
    return(NextMethod())
  }
  for (k in which(x$found)) {
    writeLines(strwrap(paste0(rownames(x)[k], ": ", x$evidence[k]), exdent = 2L))
    writeLines(c(strwrap(x$action[k], indent = 2L, exdent = 2L), ""))
  }
  if (!all(x$found)) {
    writeLines(strwrap(paste("Not found:", toString(rownames(x)[!x$found]))))
  }
  invisible(x)
}
