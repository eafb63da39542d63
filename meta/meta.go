// Package meta is the namespace of a container: a deterministic state machine
// over an ordered store. It has no clock, network or kernel. The same code
// applies committed ops to a node's replica and the node's own uncommitted ops
// to its view.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package meta

import "fmt"

// Limits that every node enforces alike.
const (
	MaxNameBytes       = 255
	MaxTargetBytes     = 4095 // of a symbolic link
	MaxLinks           = 65000
	MaxXattrValueBytes = 64 << 10
	MaxXattrNamesBytes = 64 << 10 // of one inode's names, each with a terminator
	MaxXattrBytes      = 1 << 20  // of one inode's values
)

// Refusal is the reason why an op changed nothing, or why a read found
// nothing. Its numbers are part of the stored format.
type Refusal uint8

// The refusals.
const (
	ErrNotFound Refusal = iota + 1
	ErrExists
	ErrNotDir
	ErrIsDir
	ErrNotEmpty
	ErrInvalid
	ErrNameTooLong
	ErrTooManyLinks
	ErrNotPermitted
	ErrNoXattr
	ErrXattrsFull
	ErrMovedOn
	ErrLeased
	ErrAbandoned
	ErrLocked
	ErrDeadlock
	ErrTooManyLocks
	ErrLockLost
	ErrElsewhere
	ErrBusy
	ErrCrossContainer
	ErrInDoubt
	ErrOutdated
	ErrTooManySnapshots
	ErrHasSnapshots
)

var refusals = [...]string{
	ErrNotFound:       "no such file or directory",
	ErrExists:         "it already exists",
	ErrNotDir:         "not a directory",
	ErrIsDir:          "is a directory",
	ErrNotEmpty:       "directory not empty",
	ErrInvalid:        "invalid change",
	ErrNameTooLong:    "name too long",
	ErrTooManyLinks:   "too many links",
	ErrNotPermitted:   "not permitted for this kind of file",
	ErrNoXattr:        "no such extended attribute",
	ErrXattrsFull:     "no room for more extended attributes",
	ErrMovedOn:        "the file has a newer version",
	ErrLeased:         "another node holds the lease",
	ErrAbandoned:      "its content was lost before it could be stored",
	ErrLocked:         "somebody else has locked it",
	ErrDeadlock:       "waiting for the lock would never end",
	ErrTooManyLocks:   "the file has too many locks",
	ErrLockLost:       "a lock on the file expired while this node was out of reach",
	ErrElsewhere:      "it is in another container",
	ErrBusy:           "it is a container, and is in use",
	ErrCrossContainer: "that cannot be done between containers: copy it instead",
	ErrInDoubt:        "a rename between containers has yet to finish",
	ErrOutdated:       "the tree has changed since the request was made",

	ErrTooManySnapshots: "the container has as many snapshots as it can: remove one first",
	ErrHasSnapshots:     "the container has snapshots: remove them first (see fluidctl snapshot list)",
}

func (r Refusal) Error() string {
	if r == 0 || int(r) >= len(refusals) {
		return fmt.Sprintf("refusal %d", uint8(r))
	}
	return refusals[r]
}
