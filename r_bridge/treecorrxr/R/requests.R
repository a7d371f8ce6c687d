# From the arguments of an exported function to what r_bridge/_sources.py reads.

# `variables` are names of columns or vectors, each named by how the user spelled it. `roles` says
# which option each belongs to, and is "" for those that a statistic takes by position.
tree_source <- function(tree, data = NULL, variables = list(), roles = character()) {
  input <- input_of(tree, data)
  tree <- input$tree
  if (is.character(tree)) {
    tree <- path.expand(tree)
  }
  if (identical(class(tree), "list") && length(tree) && all(vapply(tree, inherits, NA, "phylo"))) {
    class(tree) <- "multiPhylo" # lapply() drops it.
  }
  if (is.data.frame(tree)) {
    variables <- lapply(variables, without_row_names, tree)
  }
  list(tree = tree, data = input$data, variables = variables, roles = roles)
}

# caper's comparative.data holds a tree, and a table whose row names are the tips' labels.
input_of <- function(tree, data) {
  if (inherits(data, "comparative.data")) {
    data <- data$data
  }
  if (inherits(tree, "comparative.data")) {
    return(list(tree = tree$phy, data = if (is.null(data)) tree$data else data))
  }
  list(tree = tree, data = data)
}

# resid() and the like name their values by row, and "1", "2", ... must not pass for nodes' ids.
without_row_names <- function(value, table) {
  labels <- labels_of(value)
  if (is.atomic(value) && !is.null(labels) && identical(labels, rownames(table))) {
    if (!is.matrix(value)) {
      return(unname(value))
    }
    rownames(value) <- NULL
  }
  value
}

labels_of <- function(value) {
  if (is.matrix(value)) rownames(value) else names(value)
}

# Read the call whose environment is `frame`. `trees` and `variables` name its arguments, and
# `sizes` says how many terms its formula may have, or is NULL for any. Gives the arguments of
# call_python(), and the words for what was asked.
request_of <- function(action, frame, options, trees = "tree", variables = c("x", "y"),
                       sizes = length(variables)) {
  call <- sys.call(Position(function(f) identical(f, frame), sys.frames()))
  leading <- is_leading(options)
  spellings <- as.list(substitute(list(...), frame))[-1L]
  more <- Map(use_of, options[leading], spellings[which(leading)], "the tree")
  options <- options[!leading]
  check_named(options, call)
  given <- arguments_of(frame, trees, variables, more, call)
  uses <- if (is.null(given$formula)) given$variables else formula_uses(given$formula, sizes, call)
  if (is.null(sizes) && is.character(given$variables[[1L]]$value)) {
    uses <- lapply(unname(uses[[1L]]$value), use_of, NULL, "")
  }
  for (name in names(options)) {
    found <- option_uses(name, options[[name]], spellings[[name]], call)
    if (length(found)) {
      uses <- c(uses, found)
      options[[name]] <- NULL
    }
  }
  inputs <- Map(input_of, lapply(given$trees, `[[`, "value"), given$data)
  if (any(vapply(inputs, must_load, NA, uses))) {
    reading <- setdiff(names(options), call_python("options", list(), list(of = action), call))
    inputs <- lapply(inputs, function(input) {
      list(tree = nodes_of(input, options[reading], action, call), loaded = TRUE)
    })
    options[reading] <- NULL
  }
  sources <- lapply(unname(inputs), function(input) {
    values <- lapply(uses, value_of, input, call)
    names(values) <- vapply(uses, `[[`, "", "label")
    roles <- unname(vapply(uses, `[[`, "", "role"))
    parts <- split_matrices(values, roles, input)
    values <- do.call(c, parts)
    wider <- any(vapply(values, function(value) identical(attr(value, "column_of"), "data"), NA))
    data <- if (wider) as.data.frame(input$data) else input$data
    tree_source(input$tree, data, as.list(values), rep(roles, lengths(parts)))
  })
  list(
    action = action, sources = sources, options = options, call = call,
    described = describe_request(uses, given$trees), has_response = length(given$formula) == 3L
  )
}

# One table of the tree and data, for an `action` whose options a misspelt one may have meant.
nodes_of <- function(input, reading, action, call) {
  call_python("lineages", list(tree_source(input$tree, input$data)), c(reading, of = action), call)
}

# Which further arguments are really a formula, or the tree or data that stand beside one.
is_leading <- function(options) {
  if (is.null(names(options))) rep(TRUE, length(options)) else names(options) %in% c("", "formula")
}

send <- function(request) {
  call_python(request$action, request$sources, request$options, request$call)
}

# A use is a variable that a call asks for: a `value`, or a `term` of a formula with its `scope`.
use_of <- function(value, expression, otherwise, role = "") {
  list(value = value, label = spelled(value, expression, otherwise), role = role)
}

spelled <- function(value, expression, otherwise) {
  if (is.character(value) && length(value) == 1L) {
    return(unname(value))
  }
  text <- if (is.language(expression)) deparse(expression, width.cutoff = 60L, nlines = 2L)
  if (length(text) == 1L) text else otherwise
}

# Sort the leading arguments into trees, their data, and variables or a formula.
arguments_of <- function(frame, trees, variables, more, call) {
  absent <- vapply(trees, function(key) eval(call("missing", as.name(key)), frame), NA)
  given <- sapply(c(trees, variables), simplify = FALSE, function(key) {
    expression <- eval(call("substitute", as.name(key)), frame)
    use_of(if (!isTRUE(absent[key])) frame[[key]], expression, sub("^tree$", "the tree", key))
  })
  given <- c(given, more)
  data <- use_of(frame$data, substitute(data, frame), "the tree")
  at <- Position(function(use) inherits(use$value, "formula"), given)
  found <- if (is.na(at)) {
    check_named(unname(more), call)
    list(trees = given[trees], data = data$value, variables = unname(given[variables]))
  } else {
    c(list(formula = given[[at]]$value), beside_formula(given[-at], data, length(trees), call))
  }
  if (length(Filter(has_value, found$trees)) < length(trees)) {
    refuse(call, "Give the tree: ", paste0(trees, " = ...", collapse = ", "), ".")
  }
  own_b <- length(trees) == 2L && !eval(quote(missing(data_b)), frame)
  found$data <- list(found$data, if (own_b) frame$data_b else found$data)[seq_along(trees)]
  found
}

# A formula may stand in the place of any leading argument, as it comes first in cor.test(). The
# others are then the trees, and perhaps the data.
beside_formula <- function(others, data, n_trees, call) {
  others <- Filter(has_value, others)
  at <- Position(function(use) is_data(use$value), others, right = TRUE)
  if (length(others) > n_trees && !has_value(data) && !is.na(at)) {
    data <- others[[at]]
    others <- others[-at]
  }
  if (length(others) > n_trees) {
    refuse(call, "With a formula, give all the variables in it: ~ a + b.")
  }
  # A table of cells is both the tree and the data.
  if (length(others)) list(trees = others, data = data$value) else list(trees = list(data))
}

has_value <- function(use) {
  !is.null(use$value)
}

is_data <- function(value) {
  is_table(value) || inherits(value, "comparative.data")
}

is_table <- function(value) {
  is.data.frame(value) || (is.matrix(value) && !anyDuplicated(rownames(value)))
}

# The variables in an option, if it takes any.
option_uses <- function(name, value, expression, call) {
  if (inherits(value, "formula")) {
    if (length(value) != 2L) {
      refuse(call, name, " takes a formula with nothing before the ~.")
    }
    return(term_uses(value[[2L]], environment(value), name, call))
  }
  if (!name %in% c("by", "given", "errors") || is.null(value)) {
    return(list())
  }
  if (!is.matrix(value) && is_several(name, value)) {
    value <- as.list(value)
  }
  uses <- if (is.list(value)) {
    keys <- if (is.null(names(value))) paste0(name, seq_along(value)) else names(value)
    Map(use_of, value, list(NULL), keys, name)
  } else {
    list(use_of(value, expression, name, name))
  }
  lapply(unname(uses), c, may_follow_rows = TRUE)
}

# Whether each element stands for a variable: a column's name, or one standard error for all.
is_several <- function(name, value) {
  # Labels for the rows repeat, and names of columns do not.
  if (is.character(value)) {
    return(length(value) <= 2L || !anyDuplicated(value))
  }
  name == "errors" && is.numeric(value) && length(value) <= 2L
}

describe_request <- function(uses, trees) {
  with_role <- function(role) {
    chosen <- Filter(function(use) use$role == role && (has_value(use) || !is.null(use$term)), uses)
    vapply(chosen, `[[`, "", "label")
  }
  and <- function(words, before = NULL) {
    joint <- if (length(words) > 2L) ", " else " and "
    if (length(words)) c(before, paste(words, collapse = joint))
  }
  where <- paste(vapply(trees, `[[`, "", "label"), collapse = " against ")
  given <- and(with_role("given"), "given")
  what <- c(c(and(with_role("")), if (length(given)) "the variables")[1L], given)
  redact(paste(c(what, if (length(what)) "in", where), collapse = " "))
}
