package meta

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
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

// Issue makes an eventual op of a node's next, or refuses its change as POSIX would.
// The op that it returns says what it found, and the Trial is what Lay makes of that.
func Issue(view kv.Reader, node ident.Node, op Op) (Op, Trial, error) {
	op.Ahead, op.Eventual = false, false
	trial, err := Try(view, Sessions{}, node, op)
	if err != nil {
		return op, Trial{}, err
	}
	op.Ahead, op.Eventual, op.Change = true, true, trial.Expecting(op.Change)
	trial, err = Lay(view, node, op)
	return op, trial, err
}

// Lay returns what an eventual op would do if it committed next, leases and locks
// aside. Its Writes are to be kept whatever its Outcome, since they count the op as
// applied. An error is ErrNotDue, or that of the store.
func Lay(view kv.Reader, node ident.Node, op Op) (Trial, error) {
	origin, originErr := Tree{view}.Origin(node)
	met, err := Tree{view}.met(op.After)
	if err := errors.Join(originErr, err); err != nil {
		return Trial{}, err
	} else if !met || !origin.due(op) {
		return Trial{}, ErrNotDue
	}
	trial, err := Try(view, Sessions{}, node, op)
	if refusal, refused := errors.AsType[Refusal](err); refused {
		trial, origin = Trial{Writes: kv.NewOverlay(view), Outcome: Outcome{Refusal: refusal}}, origin.past(op)
		trial.Writes.Put(origins.key(uint64(node)), codec.Encode(origin.code))
		return trial, nil
	}
	return trial, err
}

// met reports whether some ops have all been applied.
func (t Tree) met(after []OpID) (bool, error) {
	for _, id := range after {
		if o, err := t.Origin(id.Origin); err != nil || o.Awaits(id.Seq) {
			return false, err
		}
	}
	return true, nil
}

// Holdup says why a committed state gives no reason to propose an eventual op now:
// ErrNotDue, ErrSealed, ErrInDoubt, or ErrLeased while the leases in its way are being
// recalled. It returns nil if the op would be applied, or would start that recall.
func (t Tree) Holdup(node ident.Node, op Op) error {
	if in, err := t.info(); err != nil {
		return err
	} else if in.Sealed {
		return ErrSealed
	}
	_, err := Lay(t.Reader, node, op)
	return err
}

// Eventually returns, for an op that was left in the outbox of a strong mount, an
// eventual one with its id. Either may commit, and only one will.
func (op Op) Eventually(name string, forte Forte) Op {
	switch op.Change.(type) {
	case *Yield, *Share, *Resign:
	case *SetLock, *Seal, *Graft, *Prune, *Prepare, *Depart, *Concede, *Restore:
		op.Change = &Yield{} // nobody was told that it had been done, or still has the lock
	default:
		if !op.Ahead {
			op = op.Orphaned()
		}
	}
	op.Ahead, op.Eventual, op.Name, op.Forte = true, true, name, forte
	return op
}

// Survivor returns the inode that another was merged into, or else that one itself.
func (t Tree) Survivor(ino Ino) (Ino, error) {
	n, err := t.record(ino)
	for err == nil && n.into != 0 {
		n, err = t.record(n.into)
	}
	return n.Ino, err
}
