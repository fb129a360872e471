"""Trade records, and the cash flows and options that each resolves to."""
