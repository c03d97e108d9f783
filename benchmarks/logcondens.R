# Rscript logcondens.R SAMPLES: fits each line of the file, a sample separated by spaces.
# Prints a line a fit: its seconds, its knots, then its log density there. Only seconds if it fails.
suppressMessages(library(logcondens))
invisible(activeSetLogCon(rnorm(100)))  # so that loading is not timed
for (line in readLines(commandArgs(TRUE)[1])) {
  x <- as.numeric(strsplit(line, " ")[[1]])
  start <- Sys.time()
  fit <- tryCatch(activeSetLogCon(x), error = function(error) NULL)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  bends <- fit$IsKnot > 0
  cat(format(c(seconds, fit$x[bends], fit$phi[bends]), digits = 15), "\n")
}
