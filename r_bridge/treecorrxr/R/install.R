#' Install the Python side
#'
#' Makes a Python virtual environment, installs treecorr-xr in it with pip, and compiles it. pip
#' fetches the dependencies from its index, but never treecorr-xr itself. In an interactive session
#' it asks before it makes the environment, which by default lies in the home folder.
#'
#' Later sessions use the environment `"r-treecorrxr"`, even in a folder that has a `.venv`, unless
#' `RETICULATE_PYTHON`, `RETICULATE_PYTHON_ENV` or [reticulate::use_python()] names another Python.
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
  source <- pip_source(if (!missing(source)) source)
  if (!reticulate::virtualenv_exists(envname)) {
    found <- c(python, Sys.which(c("python3", "python")))
    python <- path.expand(c(found[nzchar(found)], "python3")[[1L]])
    run_python(
      python, c("-c", "import sys; sys.exit(sys.version_info < (3, 11))"),
      paste(python, "is not Python 3.11 or later. Name one that is with python =.")
    )
    is_path <- basename(envname) != envname
    folder <- if (is_path) envname else file.path(reticulate::virtualenv_root(), envname)
    question <- paste0("Make a Python environment in ", folder, ", and download packages into it?")
    if (interactive() && !isTRUE(utils::askYesNo(question))) {
      refuse(NULL, "Nothing was installed. To choose another folder, give its path as envname.")
    }
    run_python(
      python, c("-m", "venv", path.expand(folder)),
      "Python could not make the environment. On Debian: sudo apt-get install python3-venv"
    )
  }
  python <- reticulate::virtualenv_python(envname)
  run_python(python, c("-m", "pip", "install", "--upgrade", source), "pip failed, as shown above.")
  message("Compiling the statistics, so that their first use is quick. This takes a minute or two.")
  # -P keeps a clone in the working directory from being compiled in place of what was installed.
  run_python(python, c("-P", "-m", "r_bridge._compile"), "Compiling failed, as shown above.")
  message("Installed for ", python, ". Restart R if it has used Python already.")
  invisible(python)
}

# Never a bare name: treecorr-xr is not on PyPI, where anyone could publish under that name.
pip_source <- function(source) {
  if (!is.character(source) || length(source) != 1L || is.na(source)) {
    refuse(NULL, "Say where the clone is: install_treecorr(\"path/to/treecorr-xr\").")
  }
  if (startsWith(source, "git+")) {
    return(source)
  }
  is_wheel <- utils::file_test("-f", source) && grepl("^treecorr_xr-.*[.]whl$", basename(source))
  if (!is_clone(source) && !is_wheel) {
    refuse(NULL, source, " is neither a clone of treecorr-xr nor its wheel.")
  }
  normalizePath(source)
}

run_python <- function(python, arguments, complaint) {
  # R puts the system's libraries first. A Python from pyenv or conda would then load the system's
  # libpython in place of its own, and lose the ssl module that pip needs.
  ask <- shQuote(c("-c", "import sys; print(sys.base_prefix)"))
  prefix <- tryCatch(
    system2(python, ask, stdout = TRUE, stderr = FALSE),
    error = function(cause) NULL, warning = function(cause) NULL
  )
  folders <- c(file.path(prefix, "lib"), Sys.getenv("LD_LIBRARY_PATH"))
  restore <- set_variables(LD_LIBRARY_PATH = paste(folders[nzchar(folders)], collapse = ":"))
  on.exit(restore())
  if (suppressWarnings(system2(python, shQuote(arguments))) != 0L) {
    refuse(NULL, complaint)
  }
}
