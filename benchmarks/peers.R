# Rscript peers.R PEER SAMPLES: fits each line of the file, a sample separated by spaces.
# Prints a line a fit: its seconds, some points, then its log density there. Only seconds if it fails.
arguments <- commandArgs(TRUE)
curve <- function(x, log_density) c(x, pmax(log_density, -700))
peers <- list(
  logcondens = list(
    fit = function(x) logcondens::activeSetLogCon(x),
    read = function(fit) curve(fit$x[fit$IsKnot > 0], fit$phi[fit$IsKnot > 0])
  ),
  smoothed = list(
    fit = function(x) logcondens::logConDens(x, smoothed = TRUE, print = FALSE),
    read = function(fit) curve(fit$xs, log(fit$f.smoothed))
  ),
  logconcens = list(
    fit = function(x) logconcens::logcon(x),
    read = function(fit) curve(fit$x[fit$isKnot > 0], fit$phi[fit$isKnot > 0])
  ),
  # A line holds the intervals' low ends, then their high ends.
  logconPH = list(
    # It compares the class with one name, which R refuses from 4.2 on unless there is only one.
    fit = function(x) logconPH::logconcave(`attr<-`(matrix(x, ncol = 2), "class", "matrix")),
    read = function(fit) {
      x <- logconPH::qLC(c(1e-6, 1e-4, seq(0.001, 0.999, 0.002), 1 - 1e-4, 1 - 1e-6), fit)
      curve(x, log(logconPH::dLC(x, fit)))
    }
  )
)
peer <- peers[[arguments[1]]]
samples <- lapply(strsplit(readLines(arguments[2]), " "), as.numeric)
# A fit that takes longer counts as failed: logcondens can run on and on where there is a typo.
most_seconds <- 30
attempt <- function(work) {
  setTimeLimit(elapsed = most_seconds)
  on.exit(setTimeLimit())
  tryCatch(suppressWarnings(work), error = function(error) NULL)
}
invisible(capture.output(attempt(peer$fit(samples[[1]]))))  # so that loading is not timed
for (x in samples) {
  capture.output({
    start <- Sys.time()
    fit <- attempt(peer$fit(x))
    seconds <- as.numeric(Sys.time() - start, units = "secs")
    found <- if (is.null(fit)) NULL else attempt(peer$read(fit))
  })
  cat(format(c(seconds, found), digits = 15), "\n")
}
