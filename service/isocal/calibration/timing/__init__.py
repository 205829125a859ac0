"""Event time: the clock, the ledger of periods, and how late the clicks come."""
