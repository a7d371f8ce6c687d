#' Regression along a tree
#'
#' Fits a linear model as [lm()] does, allowing for the likeness of relatives. On the tips of a
#' phylogeny it is generalised least squares. On one value per cell it is least squares, with
#' intervals from a jackknife over trees. A sample of trees gives one fit, whose intervals include
#' the doubt about the tree.
#'
#' A response with two values gets a logistic regression, whose coefficients are the log odds of the
#' second level. On tips it is the mixed model of `ape::binaryPGLMM`, with p-values that one shared
#' event on the tree cannot carry.
#'
#' With `interval = "classical"`, the estimates, errors and likelihood on tips are those of
#' `nlme::gls(method = "ML")` with the same model. On a tree that is not ultrametric, `gls` needs
#' `weights = varFixed(~depth)` for that, with each tip's distance from the root. The default
#' intervals are never narrower, and allow for rates that differ across the tree.
#'
#' Rows are joined to the tree by label, as in [delta_theta()]. Those with a missing value are left
#' out.
#'
#' @param formula A model as for [lm()], with factors, interactions, [poly()] or [offset()].
#'   `0 +` leaves out the `intercept`.
#' @param data A data frame of traits, with the labels as row names or in a column; caper's
#'   `comparative.data`; or a table with a row per cell, as from [cell_cycles()], which is its own
#'   tree. Without it, the variables are those of `tree`, or vectors named by label.
#' @param tree A `phylo`, or anything else that [delta_theta()] takes.
#' @param subset,na.action,contrasts As in [lm()].
#' @param ... The options for reading, as in [read_lineages()], such as `label` or `individuals`.
#'   `increments = "contrasts"` uses the tips alone where inner nodes have values too.
#' @param model On tips, how the residuals evolve: `"lambda"` (Pagel's, by maximum likelihood),
#'   `"brownian"`, `"ou"` (Ornstein-Uhlenbeck) or `"independent"`.
#' @param family `binomial` or `gaussian`, as in [glm()]. The response decides between them, so this
#'   only checks that it is what you expect.
#' @param interval `"robust"`, or `"classical"` for the usual errors of least squares.
#' @param confidence The level of the intervals.
#' @param by The name of a column, or a formula such as `~ diet`, for a fit in each group.
#' @return A [treecorr_regression]. With `by`, a list of them, named by group.
#' @examplesIf treecorr_available() && requireNamespace("ape", quietly = TRUE)
#' set.seed(1)
#' phy <- ape::rtree(80)
#' traits <- data.frame(size = exp(ape::rTraitCont(phy)), diet = gl(2, 1, 80, c("meat", "leaves")))
#' traits$bite <- 2 * log(traits$size) + ape::rTraitCont(phy)
#' fit <- regress(bite ~ log(size) * diet, traits, phy)
#' summary(fit)
#' anova(fit)
#' plot(update(fit, . ~ log(size) + diet))
#' @export
regress <- function(formula, data = NULL, tree = NULL, subset, ..., model = "lambda",
                    interval = "robust", confidence = 0.95, by = NULL,
                    na.action = stats::na.omit, contrasts = NULL, family = NULL) { # nolint.
  call <- match.call()
  if (missing(formula) || !inherits(formula, "formula") || length(formula) != 3L) {
    refuse(call, "Give a formula with a response first: regress(y ~ x, data, tree).")
  }
  # Before R evaluates the arguments, which may name columns.
  for (name in intersect(names(call), names(argument_advice))) {
    refuse(call, "There is no option '", name, "'. ", argument_advice[[name]])
  }
  complete <- if (is.null(na.action)) identity else match.fun(na.action)
  options <- list(..., model = model, interval = interval, confidence = confidence)
  family <- family_name(family, call)
  for_fit <- names(options) %in% call_python("options", list(), list(of = "regress"), call)
  placed <- with_warnings(place_rows(formula, data, tree, options[!for_fit], call))
  rows <- stats::setNames(seq_along(placed$labels), placed$labels)
  if (!missing(subset)) {
    rows <- stats::na.omit(rows[eval(substitute(subset), placed$table, environment(formula))])
  }
  if (anyDuplicated(rows)) {
    refuse(call, "subset repeats rows, but each can stand on the tree only once.")
  }
  fit <- function(rows) {
    frame <- with_levels_present(complete(placed$frame[rows, , drop = FALSE]), call)
    check_response(frame, family, call)
    fit_frame(frame, placed, contrasts, options[for_fit], call)
  }
  if (is.null(by)) {
    return(fit(rows))
  }
  groups <- split(rows, lapply(groups_of(by, placed, call), `[`, rows), drop = TRUE, sep = ":")
  Map(function(rows, label) {
    tryCatch(structure(fit(rows), group = label), treecorrxr_data_error = function(cause) {
      caution(call, "There is no fit for ", listing(label), ". ", conditionMessage(cause))
      NULL
    })
  }, groups, names(groups))
}

# Advice for the arguments of lm(), gls(), pgls() and phylolm() that regress() lacks.
argument_advice <- c(
  weights = "Give a row for each individual, with individuals = TRUE, or fit without weights.",
  offset = "Put offset() in the formula.",
  intercept = "To leave it out, write y ~ 0 + x.",
  method = "The fit is by maximum likelihood.",
  correlation = 'Give the `tree`, and a `model` such as "brownian".',
  lambda = 'model = "lambda" estimates it. "brownian" sets it to 1, and "independent" to 0.'
)

tree_columns <- c(
  "node", "parent", "node_generation", "name", "lineage", "branch_length", "time", "n_obs"
)

# Give the tree's `nodes`, the `table` in which the formula is evaluated, its model `frame`, and
# each node's `row` in those two.
place_rows <- function(formula, data, tree, reading, call) {
  input <- tree_and_data(formula, data, tree, call)
  tables <- tables_of(input)
  # Rows that the reader may average cannot be traced.
  table <- if (length(tables) == 1L && is.null(reading$duplicates)) tables[[1L]]
  if (!is.null(table)) { # Not whole numbers, which could pass for labels.
    input[[names(tables)]] <- cbind(table, .row = seq_len(nrow(table)) + 0.5)
  }
  # As in Python, birth_time is the time of birth, whatever the table calls it.
  if ("birth_time" %in% all.vars(formula) && is.null(outside("birth_time", environment(formula)))) {
    reading$with_birth_time <- TRUE
  }
  nodes <- nodes_of(input, reading, "regress", call)
  row <- nodes[[".row"]] - 0.5
  wanted <- intersect(all.vars(formula), names(nodes))
  loaded <- is.null(table) || !all(wanted %in% names(table))
  if (loaded) { # Inner nodes have empty rows, which poly() and the like must not see.
    columns <- if (length(wanted)) wanted else setdiff(names(nodes), tree_columns)
    used <- rowSums(!is.na(nodes[columns])) > 0L
    table <- nodes[used, names(nodes) != ".row", drop = FALSE]
    row <- ifelse(used, cumsum(used), NA)
  }
  tips <- if (!is.data.frame(input$tree)) stats::na.omit(nodes[["name"]])
  placed <- list(
    nodes = nodes[intersect(names(nodes), tree_columns)], table = table, row = row,
    labels = make.unique(row_labels(table, tips)), loaded = loaded,
    notes = attr(nodes, "reading_notes")
  )
  c(placed, list(frame = model_frame(formula, placed, call)))
}

tree_and_data <- function(formula, data, tree, call) {
  if (is.null(tree) || inherits(data, c("phylo", "multiPhylo"))) {
    input <- input_of(data, tree)
  } else {
    input <- input_of(tree, data)
  }
  if (is.null(input$tree)) {
    refuse(call, "Give the tree: tree = ....")
  }
  if (is.null(input$data) && !is.data.frame(input$tree) && !has_hidden_columns(input)) {
    vectors <- sapply(all.vars(formula), outside, environment(formula), simplify = FALSE)
    input$data <- Filter(length, vectors)
    if (!length(input$data)) {
      refuse(call, "Give the table of traits as `data`, and name its columns in the formula.")
    }
  }
  input
}

# As model.frame(), but a row that is off the tree or has an infinite term gets a missing value.
model_frame <- function(formula, placed, call) {
  table <- placed$table
  others <- if ("node_generation" %in% names(table)) tree_columns
  terms <- stats::terms(formula, data = table[setdiff(names(table), others)])
  for (term in as.list(attr(terms, "variables"))[-1L]) {
    check_term(term, environment(formula), placed, call)
  }
  frame <- stats::model.frame(terms, table, na.action = stats::na.pass)
  if (NCOL(frame[[1L]]) > 1L) {
    refuse(
      call, "The response ", names(frame)[1L], " must be one column. Fit several responses one ",
      "by one, and give successes and failures as a row each."
    )
  }
  rownames(frame) <- placed$labels
  response <- frame[[1L]]
  response <- if (is.character(response) || is.factor(response)) response else as.double(response)
  frame[[1L]] <- replace(response, !seq_len(nrow(frame)) %in% placed$row, NA)
  known <- rowSums(is.na(table[intersect(all.vars(terms), names(table))])) == 0L
  for (name in names(frame)) {
    frame[[name]] <- without_infinite(frame[[name]], name, known, placed$labels, call)
  }
  frame
}

# model.frame() goes by position, so a term must be known to follow the table's rows.
check_term <- function(term, scope, placed, call) {
  if (is_call_of(term, c("|", "||"))) {
    refuse(call, "Add what to allow for with +: y ~ x + size. Random effects are not covered.")
  }
  use <- list(term = term, scope = scope, label = deparse1(term))
  value <- suppressWarnings(evaluate(use, placed$table, call))
  outer <- !any(all.vars(term) %in% names(placed$table)) && is.null(labels_of(value))
  if (NROW(value) != nrow(placed$table) || (placed$loaded && outer)) {
    refuse(call, use$label, " does not follow the rows of the data. Make it a column of data.")
  }
}

groups_of <- function(by, placed, call) {
  if (inherits(by, "formula") && length(by) == 2L) {
    return(stats::model.frame(by, placed$table, na.action = stats::na.pass))
  }
  nodes <- placed$nodes[match(seq_len(nrow(placed$table)), placed$row), , drop = FALSE]
  columns <- c(placed$table, nodes)
  if (!is.character(by) || !all(by %in% names(columns))) {
    refuse(call, "by takes the name of a column, or a formula such as ~ diet.")
  }
  columns[by]
}

fit_frame <- function(frame, placed, contrasts, options, call) {
  terms <- attr(frame, "terms")
  design <- stats::model.matrix(terms, frame, contrasts)
  assign <- attr(design, "assign")
  offset <- if (is.null(stats::model.offset(frame))) 0 else stats::model.offset(frame)
  rows <- match(rownames(frame), placed$labels)
  at <- match(placed$row, rows)
  response <- if (is.factor(frame[[1L]])) frame[[1L]] else frame[[1L]] - offset
  columns <- c(list(response[at]), lapply(which(assign > 0L), function(k) unname(design[at, k])))
  names(columns) <- c(names(frame)[1L], colnames(design)[assign > 0L])
  options <- c(options, list(
    intercept = attr(terms, "intercept") > 0L, terms = as.list(names(columns)[-1L]),
    predictors = as.list(attr(terms, "term.labels")[assign])
  ))
  source <- tree_source(placed$nodes, NULL, columns, character(length(columns)))
  reply <- with_warnings(call_python("regress", list(source), options, call))
  attr(reply$table, "groups") <- NULL
  labels <- colnames(design)
  coefficients <- stats::setNames(reply$terms$coefficient, labels)
  used <- sort(unique(at[reply$used])) # In a sample of trees, a row stands on each.
  family <- if (reply$settings$family == "binomial") stats::binomial() else stats::gaussian()
  fitted <- family$linkinv(c(design %*% coefficients) + offset)
  fitted <- stats::setNames(fitted, rownames(frame))[used]
  y <- as.double(frame[[1L]])[used]
  y <- if (family$family == "binomial") as.double(y == max(y)) else y
  fit <- list(
    coefficients = coefficients, fitted.values = fitted, residuals = y - fitted, y = y,
    family = family, p.value = stats::setNames(reply$terms$pvalue, labels), tests = reply$tests,
    covariance = matrix(reply$covariance, length(labels), dimnames = list(labels, labels)),
    df = stats::setNames(reply$terms$df, labels), df.residual = reply$table$df_residual,
    assign = assign, contrasts = attr(design, "contrasts"), na.action = attr(frame, "na.action"),
    xlevels = stats::.getXlevels(terms, frame), call = redact_call(call), terms = terms,
    model = frame[used, , drop = FALSE], variables = placed$table[rows[used], , drop = FALSE]
  )
  fit$variables <- fit$variables[intersect(all.vars(terms), names(fit$variables))]
  reply$settings$reading_notes <- placed$notes
  structure(
    c(fit, reply$table),
    table = reply$table, settings = reply$settings, warnings = c(placed$warnings, reply$warnings),
    class = "treecorr_regression"
  )
}

with_levels_present <- function(frame, call) {
  for (name in names(Filter(is_categorical, frame))) {
    column <- frame[[name]]
    if (length(unique(column)) < 2L) {
      refuse_data(call, name, " has fewer than two levels in the rows that are used.")
    }
    if (is.character(column) || (is.factor(column) && !all(levels(column) %in% column))) {
      frame[[name]] <- factor(column)
    }
  }
  frame
}

is_categorical <- function(column) {
  !is.numeric(column) && is.null(dim(column))
}

# Take a family as glm() does: as a function, its result or its name.
family_name <- function(family, call) {
  family <- if (is.function(family)) family() else family
  name <- if (inherits(family, "family")) paste(family$family, family$link) else family
  known <- c("binomial", "gaussian", "binomial logit", "gaussian identity")
  if (!is.null(name) && !isTRUE(name %in% known)) {
    refuse(call, "family must be binomial, with the logit link, or gaussian.")
  }
  if (!is.null(name)) sub(" .*", "", name)
}

check_response <- function(frame, family, call) {
  n_values <- length(unique(stats::na.omit(frame[[1L]])))
  start <- paste0("The response ", names(frame)[1L], " has ", n_values, " different values")
  if (n_values != 2L && (is.factor(frame[[1L]]) || identical(family, "binomial"))) {
    refuse_data(call, start, ", but a logistic regression needs two. Merge some, or use subset.")
  }
  if (n_values == 2L && (identical(family, "gaussian") || !is.null(stats::model.offset(frame)))) {
    refuse(call, start, ", so the fit is logistic. That takes no offset or family = gaussian.")
  }
}
