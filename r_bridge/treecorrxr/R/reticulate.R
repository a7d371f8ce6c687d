# Which Python reticulate starts.

default_environment <- "r-treecorrxr"

# R runs this while it installs the package, in the package's folder, which may lie in a clone.
clone_folder <- normalizePath("../..", winslash = "/", mustWork = FALSE)

# Tell reticulate (1.41 or later) what an environment that it manages must hold.
.onLoad <- function(libname, pkgname) {
  if (!uses_pipe() && !is.null(py_require_function())) {
    packages <- if (!requested_by_user()) clone_requirement()
    py_require_function()(packages, python_version = ">=3.11")
  }
}

# Asking for the version does not load reticulate, which takes a second.
py_require_function <- function() {
  installed <- nzchar(system.file(package = "reticulate"))
  if (installed && utils::packageVersion("reticulate") >= "1.41") {
    getExportedValue("reticulate", "py_require")
  }
}

# Always a path and never the bare name: treecorr-xr is not on PyPI, where anyone could take it.
clone_requirement <- function() {
  if (is_clone(clone_folder)) {
    paste0("treecorr-xr @ file:///", utils::URLencode(sub("^/", "", clone_folder)))
  }
}

is_clone <- function(folder) {
  all(file.exists(file.path(folder, c("pyproject.toml", "treecorr_xr"))))
}

# Whether the user has passed treecorr-xr to py_require().
requested_by_user <- function() {
  packages <- if (!is.null(py_require_function())) py_require_function()()$packages
  any(grepl("treecorr", setdiff(packages, clone_requirement()), fixed = TRUE))
}

chosen_by_variable <- function() {
  any(nzchar(Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))))
}

# Whether the user has asked reticulate to download and build an environment in the home folder.
wants_managed_python <- function() {
  if (chosen_by_variable()) {
    return(Sys.getenv("RETICULATE_PYTHON") == "managed")
  }
  tolower(Sys.getenv("RETICULATE_USE_MANAGED_VENV")) %in% c("true", "1", "yes") ||
    requested_by_user()
}

# Start Python if need be, and return the module that answers requests.
python_service <- function() {
  need_reticulate()
  if (!reticulate::py_available() && !wants_managed_python()) {
    restore <- set_variables(
      RETICULATE_USE_MANAGED_VENV = "no", RETICULATE_AUTOCREATE_PACKAGE_VENV = "no",
      RETICULATE_MINICONDA_ENABLED = "FALSE", CONDA_OFFLINE = "true"
    )
    on.exit(restore())
    if (should_use_default_environment()) { # Any weaker hint would lose against a ./.venv.
      unset <- set_variables(RETICULATE_PYTHON = reticulate::virtualenv_python(default_environment))
      on.exit(unset(), add = TRUE)
    }
  }
  tryCatch(reticulate::import("r_bridge._service", convert = FALSE), error = function(cause) {
    python <- if (reticulate::py_available()) reticulate::py_config()$python else "none started"
    refuse(
      NULL, "The Python in use (", python, ") cannot load treecorr-xr: ",
      trimws(conditionMessage(cause)), "\n",
      "Run install_treecorr(\"path/to/the/clone\"), or set RETICULATE_PYTHON to a Python ",
      "that has it. Python 3.12 and later need a recent reticulate. Then restart R."
    )
  })
}

should_use_default_environment <- function() {
  if (chosen_by_variable() || !reticulate::virtualenv_exists(default_environment)) {
    return(FALSE)
  }
  reason <- tryCatch(reticulate::py_discover_config()$forced, error = function(cause) NULL)
  !any(grepl("^use_python.* function", reason))
}

# Set environment variables, and return the function that undoes it.
set_variables <- function(...) {
  set <- function(values) if (length(values)) do.call(Sys.setenv, as.list(values))
  new <- c(...)
  old <- vapply(names(new), Sys.getenv, "", unset = NA)
  set(new)
  function() {
    Sys.unsetenv(as.character(names(new)[is.na(old)]))
    set(old[!is.na(old)])
  }
}

need_reticulate <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    refuse(NULL, "treecorrxr needs reticulate. Run install.packages(\"reticulate\").")
  }
}

#' Can R reach the Python side?
#'
#' Starts Python if need be, but never a download. So an environment that reticulate has yet to
#' build for `py_require()` gives `FALSE`. Any other function says what is wrong.
#'
#' @return `TRUE` or `FALSE`.
#' @seealso [install_treecorr()]
#' @examples
#' treecorr_available()
#' @export
treecorr_available <- function() {
  would_download <- function() {
    !uses_pipe() && !reticulate::py_available() && wants_managed_python()
  }
  tryCatch(
    !would_download() && call_python("ready", list(), list()),
    error = function(cause) FALSE
  )
}
