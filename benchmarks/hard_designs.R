# Prints lme4's log-likelihood for each design. Usage: Rscript hard_designs.R DESIGNS.csv
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
for (rows in split(data, data$design)) {
  fit <- function() lme4::lmer(as.formula(rows$formula[1]), rows, REML = rows$reml[1] == 1)
  found <- tryCatch(logLik(suppressWarnings(suppressMessages(fit()))), error = function(e) -Inf)
  cat(format(as.numeric(found), digits = 15), "\n")
}
