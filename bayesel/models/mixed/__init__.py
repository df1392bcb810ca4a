"""Systems of equations with jointly normal errors."""
