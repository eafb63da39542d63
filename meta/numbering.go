package meta

import (
	"fmt"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Numbered returns a change with the inode numbers that it needs, which follow the last
// that its node has given out in a container. It is a copy, since the change itself may
// be in use by an earlier attempt.
func Numbered(change Change, in ident.Container, node ident.Node, lastIno Ino) (Change, error) {
	first, last := InoRangeIn(in, node)
	switch op := change.(type) {
	case *Create:
		op = new(*op)
		op.Ino, change = max(lastIno, first)+1, op
	case *Request:
		if op.Makes > 0 {
			op = new(*op)
			op.LastIno, change = max(lastIno, first)+Ino(op.Makes), op
		}
	}
	if LastInoOf(change) > last {
		return nil, fmt.Errorf("this node has used all its inode numbers in the container; join it again as a new node: %w", syscall.ENOSPC)
	}
	return change, nil
}

// LastInoOf returns the highest number that Numbered gave a change, or zero.
func LastInoOf(change Change) Ino {
	switch op := change.(type) {
	case *Create:
		return op.Ino
	case *Request:
		return op.LastIno
	}
	return 0
}
