# R values as bytes. r_bridge/_wire.py is the other end, and describes the format.
# This file needs nothing but base R, because r_bridge also sources it on its own.

wire_kinds <- c("NULL", "logical", "integer", "double", "character", "raw", "list", "other")

wire_encode <- function(value) {
  unlist(wire_pieces(value), use.names = FALSE)
}

# A few counts as bytes. On small values, the checks in writeBin() take most of the time.
wire_counts <- function(counts) {
  as.raw(rep(counts, each = 4L) %/% c(1L, 256L, 65536L, 16777216L) %% 256L)
}

wire_pieces <- function(value) {
  if (is.object(value) && inherits(value, "POSIXlt")) {
    value <- as.POSIXct(value)
  }
  if (typeof(value) == "S4") { # Its slots are attributes.
    value <- `attributes<-`(list(), attributes(value))
  }
  code <- match(typeof(value), wire_kinds, nomatch = length(wire_kinds))
  if (wire_kinds[code] == "other") {
    value <- NULL
  }
  attrs <- attributes(value)
  if (!is.null(attrs[["row.names"]]) && .row_names_info(value) < 0L) {
    attrs$row.names <- NULL # Automatic row names are positions, not labels.
  }
  attributes(value) <- NULL
  elements <- switch(wire_kinds[code],
    logical = ,
    integer = writeBin(as.integer(value), raw(), size = 4L, endian = "little"),
    double = writeBin(value, raw(), endian = "little"),
    character = wire_text(value),
    raw = value,
    list = lapply(value, wire_pieces)
  )
  list(
    wire_counts(c(code - 1L, length(value), length(attrs))),
    elements,
    wire_text(names(attrs)),
    if (length(attrs)) lapply(attrs, wire_pieces)
  )
}

wire_text <- function(text) {
  if (!length(text)) {
    return(raw(4L))
  }
  missing <- is.na(text)
  text[missing] <- ""
  # In the C locale R cannot convert unmarked text, which mostly is UTF-8 already.
  convert <- Encoding(text) == "latin1" | !validUTF8(text) | l10n_info()[["Latin-1"]]
  if (any(convert)) {
    text[convert] <- enc2utf8(text[convert])
    broken <- !validUTF8(text)
    text[broken] <- iconv(text[broken], "UTF-8", "UTF-8", sub = "byte")
  }
  bytes <- if (length(text) == 1L) {
    c(charToRaw(text), as.raw(0L))
  } else {
    writeBin(text, raw(), useBytes = TRUE)
  }
  list(as.raw(missing), wire_counts(length(bytes)), bytes)
}

wire_decode <- function(bytes) {
  input <- rawConnection(bytes)
  on.exit(close(input))
  wire_read(input)
}

wire_read <- function(input) {
  header <- readBin(input, "integer", 3L, size = 4L, endian = "little")
  n <- header[2L]
  value <- switch(wire_kinds[header[1L] + 1L],
    logical = as.logical(readBin(input, "integer", n, size = 4L, endian = "little")),
    integer = readBin(input, "integer", n, size = 4L, endian = "little"),
    double = readBin(input, "double", n, endian = "little"),
    character = wire_read_text(input, n),
    raw = readBin(input, "raw", n),
    list = lapply(seq_len(n), function(i) wire_read(input))
  )
  keys <- wire_read_text(input, header[3L])
  if (length(keys)) {
    attributes(value) <- sapply(keys, function(key) wire_read(input), simplify = FALSE)
  }
  value
}

wire_read_text <- function(input, n) {
  if (n == 0L) { # Most values have no attributes.
    readBin(input, "raw", 4L)
    return(character())
  }
  missing <- as.logical(readBin(input, "raw", n))
  size <- readBin(input, "integer", size = 4L, endian = "little")
  text <- readBin(readBin(input, "raw", size), "character", n)
  Encoding(text) <- "UTF-8"
  text[missing] <- NA
  text
}
