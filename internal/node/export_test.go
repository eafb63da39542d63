package node

// Small spares a test the write buffers of a real node, which cost the race
// detector more than all else in a start.
func (c Config) Small() Config {
	c.writeBufferBytes = 512 << 10
	return c
}
