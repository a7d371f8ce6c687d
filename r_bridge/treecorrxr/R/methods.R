#' Methods for results
#'
#' `coef` gives the angle, the correlation, or the difference of two, with one element per group.
#' `logLik` and `nobs` are summed over groups, so that [AIC()] can set a fit with `by` against one
#' without. `tidy` and `glance` are those of the packages broom and generics.
#'
#' `plot` shows an angle as [plot_angle()] does, and a fit of the paper's model as
#' [plot_generations()] does. Other results appear as points with their intervals.
#'
#' @param x,object A result of [fit_correlation()] or of another statistic of this package.
#' @param parm The names or numbers of the rows to give. By default all.
#' @param level,conf.level The level of the interval. By default the result's own. For another, the
#'   statistic is computed again.
#' @param conf.int Whether to give the interval.
#' @param ... For `plot`, options of [plot_angle()], such as `file`, or for points with intervals
#'   graphical parameters.
#' @return `confint` gives a matrix. `tidy` gives a data frame with a row per estimate: the group,
#'   `term`, `estimate`, `p.value`, `conf.low` and `conf.high`. `glance` gives the other columns of
#'   the result, a row per group, with `nobs`, `logLik` and `AIC` under those names.
#' @examplesIf treecorr_available()
#' fit <- fit_correlation(~ x + y, simulate_lineages(0.9, seed = 1))
#' coef(fit)
#' confint(fit, level = 0.9)
#' AIC(fit)
#' plot(fit)
#' if (requireNamespace("generics", quietly = TRUE)) generics::tidy(fit)
#' @name treecorr_methods
#' @importFrom stats coef confint fitted logLik nobs predict residuals
#' @export
coef.treecorr_result <- function(object, ...) {
  name <- attr(object, "estimate")
  if (is_many(object)) object[[name]] else stats::setNames(object[[name]], name)
}

#' @rdname treecorr_methods
#' @export
confint.treecorr_result <- function(object, parm, level = NULL, ...) {
  limits <- object[["conf.int"]]
  if (is.null(limits)) {
    refuse(sys.call(), "This result has no interval. delta_theta_test() and fit_correlation() do.")
  }
  if (is.null(level)) {
    level <- attr(limits, "conf.level")
  } else if (!isTRUE(all.equal(level, attr(limits, "conf.level")))) {
    limits <- recomputed(object, level, sys.call())$conf.int
  }
  interval_table(limits, names(coef(object)), level, parm)
}

interval_table <- function(limits, rows, level, parm) {
  tails <- format(50 + c(-50, 50) * level, digits = 3L, trim = TRUE)
  limits <- matrix(limits, ncol = 2L, dimnames = list(rows, paste(tails, "%")))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

check_level <- function(level, call) {
  if (!is.numeric(level) || length(level) != 1L || !isTRUE(level > 0 && level < 1)) {
    refuse(call, "level must lie between 0 and 1.")
  }
}

recomputed <- function(result, level, call) {
  check_level(level, call)
  request <- attr(result, "request")
  request$options$confidence <- level
  request$call <- call
  again <- suppressWarnings(new_result(request, attr(result, "estimate"), result$method))
  if (!isTRUE(all.equal(coef(again), coef(result)))) {
    refuse(call, "The data have changed since this result was computed. Compute it anew.")
  }
  again
}

#' @rdname treecorr_methods
#' @export
logLik.treecorr_result <- function(object, ...) {
  if (is.null(object[["loglik"]])) {
    refuse(sys.call(), "This result has no likelihood. fit_correlation() gives one for a tree.")
  }
  df <- round(sum(object$aic / 2 + object$loglik, na.rm = TRUE))
  structure(sum(object$loglik, na.rm = TRUE), df = df, nobs = nobs(object), class = "logLik")
}

#' @rdname treecorr_methods
#' @export
nobs.treecorr_result <- function(object, ...) {
  sum(object[[if (is.null(object[["n_used"]])) "n" else "n_used"]], na.rm = TRUE)
}

#' @export
residuals.treecorr_result <- function(object, ...) {
  refuse(sys.call(), "A correlation has no line, fitted values or residuals. regress() has them.")
}

#' @export
fitted.treecorr_result <- residuals.treecorr_result

#' @export
predict.treecorr_result <- residuals.treecorr_result

#' @rdname treecorr_methods
#' @exportS3Method generics::tidy
tidy.treecorr_result <- function(x, conf.int = TRUE, conf.level = NULL, ...) { # nolint.
  table <- attr(x, "table")
  tidied <- table[attr(x, "groups")]
  tidied$term <- rep(attr(x, "estimate"), nrow(table))
  tidied$estimate <- unname(coef(x))
  tidied$p.value <- table[["pvalue"]]
  if (conf.int && !is.null(x[["conf.int"]])) {
    tidied[c("conf.low", "conf.high")] <- as.data.frame(confint(x, level = conf.level))
  }
  tidied
}

#' @rdname treecorr_methods
#' @exportS3Method generics::glance
glance.treecorr_result <- function(x, ...) { # nolint.
  table <- attr(x, "table")
  table[c(attr(x, "estimate"), "ci_low", "ci_high")] <- NULL
  renamed(table, broom_names)
}

broom_names <- c(
  pvalue = "p.value", qvalue = "q.value", loglik = "logLik", aic = "AIC",
  n_used = "nobs", n = "nobs"
)

renamed <- function(table, new) {
  known <- names(table) %in% names(new)
  names(table)[known] <- new[names(table)[known]]
  table
}

#' @rdname treecorr_methods
#' @export
plot.treecorr_result <- function(x, ...) {
  picture <- attr(x, "picture")
  if (is.null(picture)) {
    plot_estimates(x, ...)
  } else {
    request <- attr(x, "request")
    request$action <- picture$action
    request$options[picture$without] <- NULL
    request$call <- sys.call()
    draw(request, ...)
  }
  invisible(x)
}

plot_estimates <- function(result, ..., xlab = attr(result, "estimate"), xlim = NULL, pch = 19) {
  estimates <- coef(result)
  limits <- if (!is.null(result[["conf.int"]])) confint(result)
  zero <- if (attr(result, "estimate") != "delta_theta") 0
  at <- rev(seq_along(estimates))
  margins <- graphics::par("mai")
  margins[2L] <- max(margins[2L], graphics::strwidth(names(estimates), "inches") + 0.4)
  old <- graphics::par(mai = margins)
  on.exit(graphics::par(old))
  graphics::plot(
    estimates, at, ...,
    xlim = if (is.null(xlim)) range(estimates, limits, zero, finite = TRUE) else xlim,
    ylim = c(0.5, length(at) + 0.5), xlab = xlab, ylab = "", yaxt = "n", pch = pch
  )
  graphics::axis(2L, at, names(estimates), las = 1L)
  graphics::abline(v = zero, lty = "dotted")
  if (!is.null(limits)) {
    graphics::segments(limits[, 1L], at, limits[, 2L], at)
  }
}
