# Give the objects of a file in a list, or R's complaint as text. The path comes as bytes, which
# no locale can spoil.
read_objects <- function(path) {
  path <- rawToChar(path)
  read <- function() {
    input <- gzfile(path, "rb")
    on.exit(close(input))
    if (!identical(readBin(input, "raw", 2L), charToRaw("RD"))) {
      return(list(readRDS(path)))
    }
    objects <- new.env()
    mget(load(path, objects), objects)
  }
  tryCatch(suppressWarnings(read()), error = conditionMessage)
}
