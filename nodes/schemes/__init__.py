"""The schemes that ship with Airbed. Each is written as a user's would be, and a copy runs as one."""
