// Package kv provides the ordered stores that state machines, logs and
// indexes are kept in: a database on disk, and overlays in memory.
package kv

// Reader reads an ordered store.
type Reader interface {
	// Get returns a key's value, which the caller must not change.
	Get(key []byte) (value []byte, found bool, err error)

	// Scan visits, in order, the keys that start with prefix and are not below
	// from (a whole key, or nil), until visit returns false. The slices are
	// valid only during the visit, which must not write to the store.
	Scan(prefix, from []byte, visit func(key, value []byte) bool) error
}

// Writer collects changes. It keeps the slices that it is given.
type Writer interface {
	Put(key, value []byte)
	Delete(key []byte)
}

// Store is a Reader that sees its own writes.
type Store interface {
	Reader
	Writer
}

// Snapshot is a Reader that never changes. It is safe for concurrent use
// until it is released.
type Snapshot interface {
	Reader
	Release()
}
