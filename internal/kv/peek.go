package kv

// Empty reports whether the overlay has no changes.
func (o *Overlay) Empty() bool { return o.changes.Len() == 0 }

// Peek is Get that does not go on to the base, for a caller that has a quicker way to that.
func (o *Overlay) Peek(key []byte) (value []byte, found, changed bool) {
	c, changed := o.changes.Get(change{key: key})
	return c.value, changed && !c.deleted, changed
}

// Reset drops all changes, and keeps their memory for the next, in any overlay.
func (o *Overlay) Reset() { o.changes.Clear(true) }
