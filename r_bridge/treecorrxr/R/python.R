protocol <- 1L

# The one place that knows what carries a call to Python: rpy2, which `treecorr-xr rscript` leaves
# in an option, or else reticulate. Both take a raw vector and give one.
exchange <- function(request) {
  embedded <- getOption("treecorrxr.carrier")
  if (!is.null(embedded)) {
    return(embedded(request))
  }
  service <- python_service() # First, because py_to_r() would start a Python of its own choice.
  reticulate::py_to_r(service$exchange(request))
}

python_service <- function() {
  need_reticulate()
  # The fallback yields to RETICULATE_PYTHON and use_python(). A mere hint would also yield to
  # reticulate's Miniconda, which lacks the package.
  if (!reticulate::py_available() && reticulate::virtualenv_exists("r-treecorrxr")) {
    restore <- set_variable(
      "RETICULATE_PYTHON_FALLBACK", reticulate::virtualenv_python("r-treecorrxr")
    )
    on.exit(restore())
  }
  tryCatch(
    {
      start_python()
      reticulate::import("r_bridge._service", convert = FALSE)
    },
    error = function(cause) {
      python <- tryCatch(reticulate::py_config()$python, error = function(cause) "none found")
      stop(condition("error", paste0(
        "The Python in use (", python, ") cannot load treecorr-xr: ",
        trimws(conditionMessage(cause)), "\n",
        "Run install_treecorr(\"path/to/the/clone\"), or set RETICULATE_PYTHON to a Python ",
        "that has it. Then restart R."
      )))
    }
  )
}

# Old reticulates, such as Debian 12's, inspect a Python through a module that Python 3.12 removed.
# They get a stand-in, for just as long as Python takes to start.
start_python <- function() {
  script <- system.file("config", "config.py", package = "reticulate")
  if (reticulate::py_available() || !nzchar(script) || !"  import imp" %in% readLines(script)) {
    return(invisible())
  }
  folder <- system.file("compat", package = "treecorrxr")
  path <- c(folder, Sys.getenv("PYTHONPATH"))
  restore <- set_variable("PYTHONPATH", paste(path[nzchar(path)], collapse = .Platform$path.sep))
  on.exit(restore())
  path <- reticulate::import("sys", convert = FALSE)$path
  while (reticulate::py_to_r(path$count(folder)) > 0L) {
    path$remove(folder)
  }
}

# Set an environment variable, and give the function that undoes it.
set_variable <- function(name, value) {
  set <- function(to) do.call(Sys.setenv, stats::setNames(list(to), name))
  old <- Sys.getenv(name, NA)
  set(value)
  function() if (is.na(old)) Sys.unsetenv(name) else set(old)
}

need_reticulate <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    stop(condition("error", "treecorrxr needs reticulate. Run install.packages(\"reticulate\")."))
  }
}

condition <- function(kind, message, call = NULL, subclass = NULL) {
  classes <- c(subclass, paste0("treecorrxr_", kind), kind, "condition")
  structure(list(message = message, call = call), class = classes)
}

# Run an action of r_bridge/_service.py, and signal its warnings and its error as the caller's.
call_python <- function(action, sources, options, call = sys.call(-1L)) {
  force(call)
  keys <- if (is.null(names(options))) character(length(options)) else names(options)
  if (!all(nzchar(keys)) || anyDuplicated(keys)) {
    stop(condition("error", "Give each further argument once and by name: data = traits.", call))
  }
  request <- list(protocol = protocol, action = action, sources = sources, options = options)
  reply <- wire_decode(exchange(wire_encode(request)))
  for (message in reply$warnings) {
    warning(condition("warning", message, call))
  }
  if (!is.null(reply$error)) {
    subclass <- if (reply$type == "TreeDataError") "treecorrxr_data_error"
    stop(condition("error", reply$error, call, subclass))
  }
  wire_decode(reply$value)
}

# What r_bridge/_sources.py reads. `variables` is named by how the user spelled each.
tree_source <- function(tree, data = NULL, variables = list()) {
  if (is.character(tree)) {
    tree <- path.expand(tree)
  }
  if (is.data.frame(tree)) {
    variables <- lapply(variables, without_row_names, tree)
  }
  list(tree = tree, data = data, variables = variables)
}

# resid() and the like name their values by row, and "1", "2", ... must not pass for nodes' ids.
without_row_names <- function(value, table) {
  labels <- if (is.matrix(value)) rownames(value) else names(value)
  if (is.atomic(value) && !is.null(labels) && identical(labels, rownames(table))) {
    return(unname(value))
  }
  value
}

# The caller's x and y, each named by its column or by the expression that gave it.
named_xy <- function(caller = parent.frame()) {
  values <- list(caller$x, caller$y)
  names(values) <- c(
    spelled(caller$x, substitute(x, caller), "x"),
    spelled(caller$y, substitute(y, caller), "y")
  )
  values
}

spelled <- function(value, expression, otherwise) {
  if (is.character(value) && length(value) == 1L) {
    return(unname(value))
  }
  text <- if (is.language(expression)) deparse(expression, width.cutoff = 60L, nlines = 2L)
  if (length(text) == 1L) text else otherwise
}

# So that set.seed() makes Python's draws repeatable too.
draw_seed <- function(seed) {
  if (is.null(seed)) sample.int(.Machine$integer.max, 1L) else seed
}

#' Can R reach the Python side?
#'
#' Starts Python if need be. Any other function says what is wrong where this gives `FALSE`.
#'
#' @return `TRUE` or `FALSE`.
#' @seealso [install_treecorr()]
#' @examples
#' treecorr_available()
#' @export
treecorr_available <- function() {
  tryCatch(call_python("ready", list(), list()), error = function(cause) FALSE)
}
