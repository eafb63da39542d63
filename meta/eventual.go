package meta

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// An eventual op is answered from a view alone, and any node may carry it to the
// log. Until it commits, views lay it over their state in the order of OrderKey,
// by the code that will commit it.

// Reasons why an eventual op is left for later. They are not refusals.
var (
	ErrNotDue = errors.New("the op is not its origin's next, or builds on one that is still to come")
	ErrSealed = errors.New("the container has been removed")
)

// Forte is a position in a container's log.
type Forte struct{ Generation, Index uint64 }

// Compare orders positions. Any in a later generation is the greater.
func (f Forte) Compare(o Forte) int {
	return cmp.Or(cmp.Compare(f.Generation, o.Generation), cmp.Compare(f.Index, o.Index))
}

func (f *Forte) code(c *codec.Codec) {
	codec.Uint(c, &f.Generation)
	codec.Uint(c, &f.Index)
}

// Forte returns the position of a committed state that reaches to an index.
func (t Tree) Forte(index uint64) (Forte, error) {
	in, err := t.info()
	return Forte{in.Generation, index}, err
}

// OrderKeyBytes is the length of every OrderKey.
const OrderKeyBytes = 6 * 8

// OrderKey sorts eventual ops by forte, scalar and origin. An op comes after all
// that it builds on, if a node lays no op with a Forte beyond its own, and has its
// Clock observe each that it lays.
func (op Op) OrderKey(origin ident.Node) []byte {
	key := make([]byte, 0, OrderKeyBytes)
	for _, n := range [...]uint64{op.Forte.Generation, op.Forte.Index, op.Stamp.Epoch, op.Stamp.Count, uint64(origin), op.Seq} {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

// Eventually returns, for an op that was left in the outbox of a strong mount, an
// eventual one with its id. Either may commit, and only one will.
func (op Op) Eventually(name string, forte Forte) Op {
	switch op.Change.(type) {
	case *Yield, *Share, *Resign:
	case *SetLock, *Seal, *Graft, *Prune, *Prepare, *Depart, *Concede, *Restore, *Recut:
		op.Change, op.Request = &Yield{}, RequestID{} // nobody was told that it had been done, or still has the lock
	default:
		if !op.Ahead {
			op = op.Orphaned()
		}
	}
	op.Ahead, op.Eventual, op.Name, op.Forte = true, true, name, forte
	return op
}

// eventual reports whether the command's ops are, so that it may be from any node.
func (cmd Command) eventual() bool { return len(cmd.Ops) > 0 && cmd.Ops[0].Eventual }

// met reports whether the log has come to some ops, or has gone on without them.
func (t Tree) met(after []OpID) (bool, error) {
	for _, id := range after {
		if o, err := t.Origin(id.Origin); err != nil || o.Seq < id.Seq {
			return false, err
		}
	}
	return true, nil
}

// outwaits reports whether an op that met an error is to be left until a transfer has
// finished. A Seal needs more than that.
func (op Op) outwaits(err error) bool {
	_, seals := op.Change.(*Seal)
	return op.Ahead && !seals && errors.Is(err, ErrInDoubt)
}

// Holdup says why a committed state gives no reason to propose an eventual op now:
// ErrNotDue, ErrSealed, ErrInDoubt, or ErrLeased while the leases in its way are being
// recalled. It returns nil if the op would be applied, or would start that recall.
func (t Tree) Holdup(node ident.Node, op Op) error {
	in, infoErr := t.info()
	wanted, wantErr := t.Wants(Command{Origin: node, Ops: []Op{op}})
	l, err := loadLeases(t)
	switch err := errors.Join(infoErr, wantErr, err); {
	case err != nil:
		return err
	case in.Sealed && !outlivesSeal(op.Change):
		return ErrSealed
	case !wanted:
		return ErrNotDue
	}
	trial, err := Try(t.Reader, l.all, node, op)
	if op.outwaits(err) {
		return ErrInDoubt
	} else if _, refused := errors.AsType[Refusal](err); err != nil && !refused {
		return err
	}
	held, err := l.held(node, trial)
	if err == nil && len(held) > 0 && l.awaits(node, held) {
		return ErrLeased
	}
	return err
}
