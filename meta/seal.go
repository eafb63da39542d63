package meta

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Seal closes an empty container for good: its top becomes a removed directory.
// It is refused with ErrInDoubt while a transfer needs this log, and with ErrBusy
// while a node may have ops for it that were acknowledged (Session.Unsettled).
type Seal struct {
	Removed []ident.Node // nodes that have left the cluster, and will send nothing
}

func (*Seal) kind() kind             { return kindSeal }
func (op *Seal) code(c *codec.Codec) { codeNodes(c, &op.Removed) }

func (op *Seal) apply(t *txn) error {
	if t.Uncertain = true; t.info.Sealed {
		return nil
	}
	top, topErr := t.Inode(TopOf(t.info.Container))
	departures, err := t.Departures()
	switch err := errors.Join(topErr, err); {
	case err != nil:
		return err
	case top.Ino == Root:
		return ErrNotPermitted
	case top.entries > 0:
		return ErrNotEmpty
	case t.info.HasSnapshots():
		return ErrHasSnapshots
	case top.doubts > 0, len(departures) > 0:
		return ErrInDoubt
	}
	for node, s := range t.leases.all {
		if settles := node == t.id.Origin && t.term == s.Term; s.Unsettled && !settles && !slices.Contains(op.Removed, node) {
			return ErrBusy
		}
	}
	t.addLinks(&top, -1)
	t.putInode(&top)
	t.info.Sealed = true
	t.put(infos.key(), t.info.code)
	return nil
}

// outlivesSeal reports whether a sealed container still takes a change.
func outlivesSeal(change Change) bool {
	switch change.(type) {
	case *Yield, *Share, *Resign, *Seal, *Prune:
		return true
	}
	return false
}
