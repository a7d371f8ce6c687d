protocol <- 3L

# The way to Python, once it is open: its function, or the two ends of a pipe.
server <- new.env()

# Send a request's bytes to Python and return those of the reply.
exchange <- function(request) {
  if (uses_pipe()) {
    return(exchange_by_pipe(request))
  }
  if (is.null(server$exchange)) { # First, because py_to_r() would start a Python of its own choice.
    server$exchange <- python_service()$exchange
  }
  reticulate::py_to_r(server$exchange(request))
}

# `treecorr-xr rscript` needs no reticulate. It names a command that answers requests on a pipe.
uses_pipe <- function() {
  nzchar(Sys.getenv("TREECORRXR_SERVER"))
}

exchange_by_pipe <- function(request) {
  # A forked R, as in mclapply(), must not share its parent's pipe.
  if (!identical(server$pid, Sys.getpid())) {
    path <- tempfile()
    close(fifo(path, "w+"))
    server$requests <- pipe(paste(Sys.getenv("TREECORRXR_SERVER"), ">", shQuote(path)), "wb")
    server$replies <- file(path, "rb", raw = TRUE)
  }
  server$pid <- NULL # If this exchange is interrupted, the next starts a new server.
  for (bytes in list(charToRaw(getwd()), request)) {
    writeBin(as.double(length(bytes)), server$requests, endian = "little")
    writeBin(bytes, server$requests)
  }
  flush(server$requests)
  size <- readBin(server$replies, "double", endian = "little")
  if (!length(size)) {
    refuse(NULL, "Python ended without an answer. It may have run out of memory.")
  }
  reply <- readBin(server$replies, "raw", size)
  server$pid <- Sys.getpid()
  reply
}

# Hide the user, the password and the query of each URL, as Python does in its messages.
redact <- function(text) {
  text <- gsub("://(?:[^\\s/:]*:\\S*|[^\\s/]*)@", "://***@", text, perl = TRUE)
  gsub("(://[^\\s?]*\\?)[^\\s'\"]+", "\\1***", text, perl = TRUE)
}

# R prints the call beside an error or a warning, so it must hold no credentials either.
redact_call <- function(call) {
  if (!is.call(call)) {
    return(if (is.character(call)) redact(call) else call)
  }
  if (any(grepl("open_store$", deparse(call[[1L]])))) { # It takes them by position too.
    call <- tryCatch(match.call(open_store, call), error = function(cause) call)
  }
  if ("storage_options" %in% names(call)) {
    call$storage_options <- "***"
  }
  as.call(lapply(call, redact_call))
}

condition <- function(kind, message, call = NULL, subclass = NULL) {
  classes <- c(subclass, paste0("treecorrxr_", kind), kind, "condition")
  structure(list(message = redact(message), call = redact_call(call)), class = classes)
}

refuse <- function(call, ...) {
  stop(condition("error", paste0(...), call))
}

refuse_data <- function(call, ...) {
  stop(condition("error", paste0(...), call, "treecorrxr_data_error"))
}

caution <- function(call, ...) {
  warning(condition("warning", paste0(...), call))
}

# Quote the first few items and count the rest.
listing <- function(items, most = 5L) {
  shown <- toString(sQuote(utils::head(items, most), FALSE))
  if (length(items) > most) paste(shown, "and", length(items) - most, "more") else shown
}

check_named <- function(options, call) {
  keys <- if (is.null(names(options))) character(length(options)) else names(options)
  if (!all(nzchar(keys)) || anyDuplicated(keys)) {
    refuse(call, "Give each further argument once and by name: data = traits.")
  }
}

# Run an action of r_bridge/_service.py, and signal its warnings and its error as the caller's.
call_python <- function(action, sources, options, call = sys.call(-1L)) {
  force(call)
  check_named(options, call)
  request <- list(protocol = protocol, action = action, sources = sources, options = options)
  reply <- wire_decode(exchange(wire_encode(request)))
  for (message in reply$warnings) {
    caution(call, message)
  }
  if (!is.null(reply$error)) {
    subclass <- if (reply$type == "TreeDataError") "treecorrxr_data_error"
    stop(condition("error", reply$error, call, subclass))
  }
  wire_decode(reply$value)
}

# So that set.seed() makes Python's draws repeatable too.
draw_seed <- function(seed) {
  if (is.null(seed)) sample.int(.Machine$integer.max, 1L) else seed
}
