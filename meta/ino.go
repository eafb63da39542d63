package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Ino is an inode number, which is never used twice in a cluster. From the top
// it is the container in which the inode was made, the node that made it, a bit
// that marks a conflict copy, and a count. The container is stored less one, so
// that the numbers of ident.Top make short varints.
type Ino uint64

const (
	containerShift = 63 - ident.ContainerBits
	nodeShift      = containerShift - ident.NodeBits
	copyBit        = 1 << (nodeShift - 1)
	countMask      = copyBit - 1
)

// Root is the top directory of ident.Top: "/".
const Root Ino = 1

func firstIno(c ident.Container, node ident.Node) Ino {
	return Ino(c-ident.Top)<<containerShift | Ino(node)<<nodeShift
}

// TopOf returns a container's top directory.
func TopOf(c ident.Container) Ino { return firstIno(c, 0) | Root }

// Container returns the container in which the inode was made. A directory is
// there for good; any other file may have moved since (see Forest.Locate).
func (ino Ino) Container() ident.Container { return ident.Container(ino>>containerShift) + ident.Top }

// IsTop reports whether the inode is the top directory of a container.
func (ino Ino) IsTop() bool { return ino&(1<<containerShift-1) == Root }

// InoRangeIn returns the numbers that a node alone may give out in a container.
// It starts after first.
func InoRangeIn(c ident.Container, node ident.Node) (first, last Ino) {
	first = firstIno(c, node)
	return first, first | countMask
}

func (ino Ino) madeBy(node ident.Node) bool { return ident.Node(ino>>nodeShift)&ident.Last == node }

// copyIno returns the number of the conflict copy that the op makes in a
// container. It comes from the op's id, so it is the same in the origin's view as
// in the log. Sequence numbers are longer than counts, so it may have been taken.
func (t *txn) copyIno(c ident.Container) (Ino, error) {
	for count := t.id.Seq; ; count++ {
		ino := firstIno(c, t.id.Origin) | copyBit | Ino(count&countMask)
		if _, err := t.Tree.record(ino); errors.Is(err, ErrNotFound) {
			return ino, nil
		} else if err != nil {
			return 0, err
		}
	}
}
