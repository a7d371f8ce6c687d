#' Methods for a regression
#'
#' A result of [regress()] has the fields of an [lm()], so that [coef()], [residuals()],
#' [fitted()], [update()], [AIC()], [drop1()] and [step()] work as they do there. Residuals are the
#' response minus the line, and are named by label. It also has `r_squared` and, on tips,
#' `pagel_lambda`, or for `model = "ou"` `alpha` and `half_life`.
#'
#' Every test and interval uses the covariance that `interval` chose. `anova` of one model tests its
#' terms in order, each after those before it. Of several nested models it tests each against the
#' next larger one, by Wald's F under that one's covariance. On cells the likelihood takes them for
#' independent, so choose terms with `anova` there, not by the AIC. [drop1()] and [step()] go by
#' the likelihood alone.
#'
#' A logistic regression has the fields of a [glm()]. Its fitted values are probabilities, and its
#' residuals are of the type `"response"`. On tips it has no likelihood, and `anova` tests each term
#' after all the others.
#'
#' `predict` gives the line, without the deviation that a species shares with its relatives.
#' `plot` draws the line and its band against the first numeric variable, in a colour for each level
#' of the first factor. Other numbers are held at their medians, and other factors at their first
#' level.
#'
#' @param x,object A result of [regress()].
#' @param parm The names or numbers of the coefficients. By default all.
#' @param level,conf.level The level of the interval. By default the fit's `confidence`.
#' @param newdata A data frame with the predictors. By default the rows that were fitted.
#' @param se.fit Whether to give the line's standard error too.
#' @param interval `"confidence"` adds the line's interval.
#' @param type For a logistic regression, `"link"` gives log odds and `"response"` probabilities.
#' @param conf.int Whether to give the interval.
#' @param exponentiate Whether to give odds ratios in place of log odds.
#' @param residuals Whether to plot the residuals against the fitted values instead.
#' @param digits The significant digits to print.
#' @param ... For `anova`, further fits of the same rows. For `plot`, graphical parameters. An
#'   argument of `lm`'s or `gls`'s methods that asks for other numbers, such as `type = "terms"` or
#'   `type = "normalized"`, is an error.
#' @return What the method for an `lm` gives. `tidy` and `glance` use broom's names.
#' @examplesIf treecorr_available()
#' fit <- regress(y ~ x, simulate_lineages(0.8, 5, lineages = 20, seed = 1))
#' confint(fit)
#' predict(fit, data.frame(x = 0:1), interval = "confidence")
#' anova(update(fit, . ~ 1), fit)
#' @name treecorr_regression
#' @importFrom stats anova extractAIC formula model.matrix sigma update vcov
#' @export
print.treecorr_regression <- function(x, digits = max(4L, getOption("digits") - 3L), ...) {
  cat("\nCall:\n", paste(deparse(x$call), collapse = "\n"), "\n\nCoefficients:\n", sep = "")
  print(cbind(Estimate = coef(x), confint(x)), digits = digits)
  writeLines(c("", model_lines(x, digits), ""))
  invisible(x)
}

model_lines <- function(fit, digits) {
  settings <- attr(fit, "settings")
  shown <- function(name) format(fit[[name]], digits = digits)
  figures <- c(
    if (settings$model == "lambda") {
      paste0(
        "Pagel's lambda = ", shown("pagel_lambda"),
        " (", shown("pagel_lambda_low"), " to ", shown("pagel_lambda_high"), ")"
      )
    },
    if (settings$model == "ou") paste("half-life =", shown("half_life")),
    paste(settings$interval, "errors"),
    paste("on", nobs(fit), settings$data)
  )
  omitted <- if (length(fit$na.action)) paste0("  (", stats::naprint(fit$na.action), ")")
  c(description_lines(settings), toString(figures), omitted)
}

is_logistic <- function(fit) {
  fit$family$family == "binomial"
}

# Such a fit's p-values come from a score test too, and may be larger than its covariance implies.
has_guarded_tests <- function(fit) {
  settings <- attr(fit, "settings")
  is_logistic(fit) && settings$data == "tips" && settings$interval == "robust"
}

#' @rdname treecorr_regression
#' @export
summary.treecorr_regression <- function(object, ...) {
  error <- sqrt(diag(object$covariance))
  t <- coef(object) / error
  coefficients <- cbind(
    Estimate = coef(object), "Std. Error" = error, "t value" = t,
    "Pr(>|t|)" = object$p.value
  )
  parts <- list(
    call = object$call, coefficients = coefficients, r.squared = object[["r_squared"]],
    sigma = object[["sigma"]], fit = object
  )
  structure(parts, class = "summary.treecorr_regression")
}

#' @rdname treecorr_regression
#' @export
print.summary.treecorr_regression <- function(x, digits = max(4L, getOption("digits") - 3L), ...) {
  cat("\nCall:\n", paste(deparse(x$call), collapse = "\n"), "\n\nCoefficients:\n", sep = "")
  stats::printCoefmat(x$coefficients, digits = digits, ...)
  writeLines(c("", model_lines(x$fit, digits)))
  figures <- c(r.squared = x$r.squared, logLik = x$fit$loglik, AIC = x$fit$aic)
  print_pairs(as.list(figures[!is.na(figures)]), digits)
  print_notes(x$fit)
  invisible(x)
}

#' @rdname treecorr_regression
#' @export
vcov.treecorr_regression <- function(object, ...) {
  object$covariance
}

#' @rdname treecorr_regression
#' @export
confint.treecorr_regression <- function(object, parm, level = NULL, ...) {
  level <- level_of(object, level, sys.call())
  half <- stats::qt((1 + level) / 2, object$df) * sqrt(diag(object$covariance))
  interval_table(c(coef(object) - half, coef(object) + half), names(coef(object)), level, parm)
}

level_of <- function(fit, level, call) {
  level <- if (is.null(level)) attr(fit, "settings")$confidence else level
  check_level(level, call)
  level
}

#' @rdname treecorr_regression
#' @export
predict.treecorr_regression <- function(object, newdata = NULL, se.fit = FALSE, # nolint.
                                        interval = "none", level = NULL, type = "link", ...) {
  only_usual(list(type = type), type = c("response", "link"))
  wants_band <- pmatch(interval, c("none", "confidence")) == 2L
  if (is.na(wants_band)) {
    refuse(sys.call(), "interval is \"none\" or \"confidence\": only the line's is known.")
  }
  terms <- stats::delete.response(object$terms)
  frame <- object$model
  if (!is.null(newdata)) {
    frame <- stats::model.frame(terms, newdata, na.action = stats::na.pass, xlev = object$xlevels)
    stats::.checkMFClasses(attr(terms, "dataClasses"), frame)
  }
  design <- model.matrix(terms, frame, contrasts.arg = object$contrasts)
  fit <- stats::setNames(c(design %*% coef(object)), rownames(design))
  if (!is.null(stats::model.offset(frame))) {
    fit <- fit + stats::model.offset(frame)
  }
  error <- sqrt(rowSums((design %*% object$covariance) * design))
  if (wants_band) {
    half <- stats::qt((1 + level_of(object, level, sys.call())) / 2, min(object$df)) * error
    fit <- cbind(fit, lwr = fit - half, upr = fit + half)
  }
  if (type == "response") {
    error <- error * object$family$mu.eta(as.matrix(fit)[, 1L])
    fit[] <- object$family$linkinv(c(fit))
  }
  padded <- function(values) stats::napredict(if (is.null(newdata)) object$na.action, values)
  if (se.fit) list(fit = padded(fit), se.fit = padded(error), df = min(object$df)) else padded(fit)
}

# R ignores an argument that a method lacks, and the user would take the result for what was asked.
only_usual <- function(given, ...) {
  usual <- list(...)
  for (name in intersect(names(given), names(usual))) {
    if (!any(vapply(as.list(usual[[name]]), identical, NA, given[[name]]))) {
      only <- if (length(usual[[name]])) paste0(" It can only be ", deparse(usual[[name]][1L]), ".")
      refuse(sys.call(-1L), "This `", name, "` is not available for regress().", only)
    }
  }
}

#' @export
residuals.treecorr_regression <- function(object, ...) {
  given <- list(...)
  names(given)[is_leading(given)] <- "type"
  only_usual(given, type = c("response", if (!is_logistic(object)) "working"), phylo = FALSE)
  stats::naresid(object$na.action, object$residuals)
}

#' @export
formula.treecorr_regression <- function(x, ...) {
  formula(x$terms)
}

# The call of a fit in one group gives all the groups.
#' @export
update.treecorr_regression <- function(object, ..., evaluate = TRUE) {
  default <- match.call()
  default[[1L]] <- quote(stats::update.default)
  default[c("object", "evaluate")] <- list(object, FALSE)
  again <- eval.parent(default)
  if (!is.null(again[["by"]]) && !is.null(attr(object, "group"))) {
    again <- call("[[", again, attr(object, "group"))
  }
  if (evaluate) eval.parent(again) else again
}

#' @rdname treecorr_regression
#' @export
anova.treecorr_regression <- function(object, ...) {
  fits <- list(object, ...)
  only_usual(fits, type = "sequential", test = "F", Terms = NULL, L = NULL)
  fits[names(fits) %in% c("type", "test")] <- NULL
  if (!all(vapply(fits, inherits, NA, "treecorr_regression"))) {
    refuse(sys.call(), "anova() takes fits of regress() alone. Compare others with AIC().")
  }
  if (length(fits) > 1L) {
    return(nested_anova(fits, sys.call()))
  }
  labels <- attr(object$terms, "term.labels")
  if (has_guarded_tests(object)) {
    df <- object$tests$joint_df
    tests <- f_tests(object$tests$f_value * df, df, min(object$df))
    tests[["Pr(>F)"]] <- object$tests$joint_pvalue
    return(as_anova(`rownames<-`(tests, labels), "Tests of each term after all the others\n"))
  }
  each <- seq_along(labels)
  identity <- diag(length(object$assign))
  from <- vapply(each, function(k) wald(object, identity[object$assign >= k, , drop = FALSE]), 0)
  df <- vapply(each, function(k) min(object$df[object$assign == k]), 0)
  tests <- f_tests(from - c(from[-1L], 0), tabulate(object$assign, length(each)), df)
  heading <- paste0("Sequential Wald tests, ", attr(object, "settings")$interval, "\n")
  as_anova(`rownames<-`(tests, labels), heading, paste("Response:", names(object$model)[1L]))
}

# Wald's statistic for the hypothesis that each row of `contrasts` times the coefficients is 0.
wald <- function(fit, contrasts) {
  covariance <- contrasts %*% fit$covariance %*% t(contrasts)
  z <- contrasts %*% coef(fit) / sqrt(diag(covariance))
  if (all(is.finite(z))) sum(z * qr.coef(qr(stats::cov2cor(covariance), tol = 1e-12), z)) else NA
}

f_tests <- function(statistic, df, denominator) {
  f <- statistic / df
  p <- stats::pf(f, df, denominator, lower.tail = FALSE)
  data.frame(Df = df, Den.Df = denominator, "F value" = f, "Pr(>F)" = p, check.names = FALSE)
}

as_anova <- function(table, ...) {
  structure(table, heading = c(...), class = c("anova", "data.frame"))
}

nested_anova <- function(fits, call) {
  tests <- lapply(seq_along(fits)[-1L], function(k) {
    pair <- fits[k - 1:0][order(lengths(lapply(fits[k - 1:0], coef)))]
    seen <- lapply(pair, function(fit) {
      list(stats::model.response(fit$model), stats::model.offset(fit$model))
    })
    if (!isTRUE(all.equal(seen[[1L]], seen[[2L]]))) {
      refuse(call, "The fits must have the same rows and response. Choose the rows with subset.")
    }
    small <- model.matrix(pair[[1L]])
    large <- qr(model.matrix(pair[[2L]]))
    df <- large$rank - ncol(small)
    if (df < 1L || any(colSums(qr.resid(large, small)^2) > 1e-12 * colSums(small^2))) {
      refuse(call, "One fit must add terms to the other. Compare others with AIC().")
    }
    basis <- qr.Q(qr(qr.coef(large, small)), complete = TRUE)
    contrasts <- t(basis[, ncol(small) + seq_len(df), drop = FALSE])
    tested <- colSums(abs(contrasts)) > 1e-8
    test <- f_tests(wald(pair[[2L]], contrasts), df, min(pair[[2L]]$df[tested]))
    if (has_guarded_tests(pair[[2L]])) { # Bonferroni's bound over the terms that were added.
      p <- pair[[2L]]$tests$joint_pvalue[unique(pair[[2L]]$assign[tested])]
      test[["Pr(>F)"]] <- max(test[["Pr(>F)"]], min(1, length(p) * p))
    }
    test
  })
  models <- vapply(fits, function(fit) deparse1(stats::formula(fit)), "")
  table <- cbind(
    Res.Df = vapply(fits, stats::df.residual, 0), AIC = vapply(fits, `[[`, 0, "aic"),
    rbind(NA, do.call(rbind, tests))
  )
  as_anova(table, "Wald tests of nested models\n", paste0("Model ", seq_along(fits), ": ", models))
}

#' @rdname treecorr_regression
#' @export
logLik.treecorr_regression <- function(object, ...) {
  only_usual(list(...), REML = FALSE)
  if (is.na(object$loglik)) {
    refuse(sys.call(), "A logistic regression on tips has no likelihood. Test terms with anova().")
  }
  structure(object$loglik, df = object$n_parameters, nobs = nobs(object), class = "logLik")
}

#' @export
extractAIC.treecorr_regression <- function(fit, scale = 0, k = 2, ...) {
  c(fit$n_parameters, stats::AIC(fit, k = k))
}

#' @rdname treecorr_regression
#' @export
nobs.treecorr_regression <- function(object, ...) {
  length(object$residuals)
}

#' @export
sigma.treecorr_regression <- function(object, ...) {
  object$sigma
}

#' @export
model.matrix.treecorr_regression <- function(object, ...) {
  only_usual(list(...), data = NULL)
  model.matrix(object$terms, object$model, contrasts.arg = object$contrasts)
}

#' @rdname treecorr_regression
#' @exportS3Method generics::tidy
tidy.treecorr_regression <- function(x, conf.int = TRUE, conf.level = NULL, # nolint.
                                     exponentiate = FALSE, ...) {
  table <- cbind(coef(summary(x)), if (conf.int) confint(x, level = conf.level))
  if (exponentiate) {
    table[, -(2:4)] <- exp(table[, -(2:4)])
  }
  names <- c("estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
  colnames(table) <- names[seq_len(ncol(table))]
  data.frame(term = rownames(table), table, row.names = NULL)
}

#' @rdname treecorr_regression
#' @exportS3Method generics::glance
glance.treecorr_regression <- function(x, ...) { # nolint.
  names <- c(broom_names, r_squared = "r.squared", df_residual = "df.residual")
  cbind(renamed(attr(x, "table"), names), BIC = if (is.na(x$loglik)) NA else stats::BIC(x))
}

#' @rdname treecorr_regression
#' @export
plot.treecorr_regression <- function(x, residuals = FALSE, ...) {
  is_factor <- replace(vapply(x$model, is_categorical, NA), 1L, FALSE)
  terms <- as.list(attr(x$terms, "variables"))[-1L]
  factors <- intersect(unlist(lapply(terms[is_factor], all.vars)), names(x$variables))
  numbers <- setdiff(unlist(lapply(terms[-1L], all.vars)), factors)
  along <- intersect(numbers, names(Filter(is.vector, Filter(is.numeric, x$variables))))[1L]
  group <- factor(if (any(is_factor)) x$model[is_factor][[1L]] else character(nobs(x)))
  colours <- if (any(is_factor)) grDevices::hcl.colors(nlevels(group), "Dark 3") else "grey20"
  points <- function(along, values, xlab, ylab) {
    pale <- grDevices::adjustcolor(colours, min(1, max(0.05, 300 / nobs(x))))
    usual <- list(xlab = xlab, ylab = ylab, pch = 16, las = 1L, col = pale[group])
    do.call(graphics::plot, c(list(along, values), utils::modifyList(usual, list(...))))
  }
  response <- paste(c(names(x$model)[1L], attr(x, "settings")[["level"]]), collapse = " is ")
  if (residuals) {
    points(x$fitted.values, x$residuals, "fitted", paste("residual of", response))
    graphics::abline(h = 0, lty = "dotted")
  } else if (is.na(along)) {
    points(x$fitted.values, x$y, "fitted", response)
    graphics::abline(0, 1, lty = "dotted")
  } else {
    # The axis is the variable's only term, such as log(size), or else the variable.
    uses <- terms[-1L][vapply(terms[-1L], function(term) along %in% all.vars(term), NA)]
    plain <- length(uses) == 1L && length(all.vars(uses[[1L]])) == 1L &&
      is.null(dim(x$model[[deparse1(uses[[1L]])]]))
    axis <- if (plain) uses[[1L]] else as.name(along)
    place <- function(table) eval(axis, table, environment(x$terms))
    points(place(x$variables), x$y, deparse1(axis), response)
    for (k in seq_len(nlevels(group))) {
      rows <- which(as.integer(group) == k)
      rows <- rows[order(x$variables[[along]][rows])]
      draw_line(x, rows, c(along, all.vars(terms[is_factor][1L][[1L]])), factors, place, colours[k])
    }
  }
  if (any(is_factor)) {
    title <- names(which(is_factor))[1L]
    graphics::legend("topleft", levels(group), col = colours, pch = 16, bty = "n", title = title)
  }
  invisible(x)
}

# Draw the line and band over some rows, with all but the `free` variables held fixed.
draw_line <- function(fit, rows, free, factors, place, colour) {
  grid <- fit$variables
  for (name in setdiff(names(grid), free)) {
    rank <- if (name %in% factors) 1L else ceiling(nrow(grid) / 2)
    typical <- order(as.matrix(xtfrm(grid[[name]]))[, 1L])[rank]
    grid[name] <- grid[rep(typical, nrow(grid)), name, drop = FALSE]
  }
  at <- place(grid)[rows]
  band <- predict(fit, grid, interval = "confidence", type = "response")[rows, , drop = FALSE]
  shade <- grDevices::adjustcolor(colour, 0.2)
  graphics::polygon(c(at, rev(at)), c(band[, "lwr"], rev(band[, "upr"])), col = shade, border = NA)
  graphics::lines(at, band[, "fit"], col = colour, lwd = 2)
}
