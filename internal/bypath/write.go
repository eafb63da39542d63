package bypath

// Verb is what a Write does.
type Verb uint8

// The verbs. The first three make missing parents. Put and Append fail with
// meta.ErrIsDir if the path has anything but a regular file.
const (
	Put    Verb = iota + 1
	Append      // it makes a missing file
	Mkdir       // it succeeds if there is a directory already
	Rename
	Delete // anything but a directory that has entries
)

// RequestID names a write across the cluster. The zero value names none.
type RequestID [16]byte

// Write is one change, with its conditions.
type Write struct {
	Verb    Verb
	Path    string
	NewPath string // for Rename

	// The content: Data, which the tree may keep, or else a Draft of its own making.
	Data  []byte
	Draft Draft

	// IfVersion and IfSize fail with meta.ErrMovedOn, for a missing file too, except
	// that such a file has size 0. IfAbsent fails with meta.ErrExists; for Rename it
	// is about NewPath.
	IfVersion string
	IfSize    *int64
	IfAbsent  bool

	// ID makes a repeat, through any node, change nothing and get the first answer.
	ID RequestID
	// Commit forbids an answer before the commit. So does a condition, or a Rename.
	Commit bool
}

// Written is the outcome of a Write. If it is not committed, it is on this node's disk.
type Written struct {
	Committed bool
	Version   string // after Put and Append
	Size      int64
	// Replicas are the containers on the way to its paths, at positions from which
	// on the write is seen.
	Replicas []Replica
}
