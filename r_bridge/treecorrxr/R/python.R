protocol <- 1L

# The one place that knows what carries a call to Python: rpy2, which `treecorr-xr rscript` leaves
# in an option, or else reticulate. Both take a raw vector and give one.
exchange <- function(request) {
  embedded <- getOption("treecorrxr.carrier")
  if (!is.null(embedded)) {
    return(embedded(request))
  }
  reticulate::py_to_r(python_service()$exchange(request))
}

python_service <- function() {
  need_reticulate()
  if (!reticulate::py_available() && !nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    prefer_own_environment()
  }
  tryCatch(
    reticulate::import("r_bridge._service", convert = FALSE),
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

# A preference only: use_python() and the like still decide.
prefer_own_environment <- function() {
  if (reticulate::virtualenv_exists("r-treecorrxr")) {
    reticulate::use_virtualenv("r-treecorrxr", required = FALSE)
  }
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
  list(tree = tree, data = data, variables = variables)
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

#' Install the Python side
#'
#' Makes a Python virtual environment and installs treecorr-xr in it with pip. Later sessions use
#' the environment `"r-treecorrxr"` unless `RETICULATE_PYTHON` or [reticulate::use_python()] names
#' another Python.
#'
#' @param source The path of a clone of treecorr-xr or of a wheel, or a `git+` URL.
#' @param envname The environment's name or path.
#' @param python The Python to make it from, 3.11 or later. By default `python3` on the `PATH`.
#' @return The path of the environment's Python, invisibly.
#' @examples
#' \dontrun{
#' install_treecorr("~/treecorr-xr")
#' }
#' @export
install_treecorr <- function(source, envname = "r-treecorrxr", python = NULL) {
  need_reticulate()
  if (!startsWith(source, "git+")) {
    if (!file.exists(file.path(source, "pyproject.toml")) && !utils::file_test("-f", source)) {
      stop(condition("error", paste(source, "is neither a clone of treecorr-xr nor a wheel.")))
    }
    source <- normalizePath(source)
  }
  if (!reticulate::virtualenv_exists(envname)) {
    found <- c(python, Sys.which(c("python3", "python")))
    python <- c(found[nzchar(found)], "python3")[[1L]]
    run_python(
      python, c("-c", "import sys; sys.exit(sys.version_info < (3, 11))"),
      paste(python, "is not Python 3.11 or later. Name one that is with python =.")
    )
    is_path <- basename(envname) != envname
    folder <- if (is_path) envname else file.path(reticulate::virtualenv_root(), envname)
    run_python(
      python, c("-m", "venv", path.expand(folder)),
      "Python could not make the environment. On Debian: sudo apt-get install python3-venv"
    )
  }
  python <- reticulate::virtualenv_python(envname)
  run_python(python, c("-m", "pip", "install", "--upgrade", source), "pip failed, as shown above.")
  message("Installed for ", python, ". Restart R if it has used Python already.")
  invisible(python)
}

run_python <- function(python, arguments, complaint) {
  if (suppressWarnings(system2(python, shQuote(arguments))) != 0L) {
    stop(condition("error", complaint))
  }
}
