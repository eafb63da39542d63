package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Issue makes an eventual op of a node's next, or refuses its change as POSIX would.
// The op that it returns says what it found, and the Trial is what Lay makes of that.
//
// A Write is not refused for what has happened to its file since its Base: that is
// a conflict like any other.
func Issue(view kv.Reader, node ident.Node, op Op) (Op, Trial, error) {
	op.Ahead, op.Eventual = true, true
	change, current, err := expect(view, node, op)
	if errors.Is(err, ErrInDoubt) {
		var settled *kv.Overlay
		if settled, err = Presume(view, Transfer.Void); err == nil {
			change, current, err = expect(settled, node, op)
		}
	}
	if err != nil {
		return op, Trial{}, err
	}
	op.Change = change
	trial, err := Lay(view, node, op)
	if err == nil && trial.tidied && current {
		op.aware = true
		trial, err = Lay(view, node, op)
	}
	if err == nil && trial.Outcome.Refusal != 0 {
		return op, Trial{}, trial.Outcome.Refusal
	}
	return op, trial, err
}

// expect returns an op's change with its expectations, and whether its caller has
// had the files as the view has them.
func expect(view kv.Reader, node ident.Node, op Op) (_ Change, current bool, err error) {
	if write, ok := op.Change.(*Write); ok {
		return write.expect(Tree{view})
	}
	op.Ahead, op.Eventual = false, false
	trial, err := Try(view, Sessions{}, node, op)
	change, current := trial.asShown(op.Change)
	return change, current, err
}

func (op Write) expect(view Tree) (_ Change, current bool, _ error) {
	in, err := view.info()
	if err != nil || in.Sealed {
		return nil, false, orRefusal(err, ErrNotFound)
	}
	ino, bearerErr := view.Bearer(op.Ino, op.Base)
	n, err := view.record(ino)
	if err := errors.Join(bearerErr, err); errors.Is(err, ErrNotFound) && (op.Base != OpID{} || in.Generation != 0) {
		return &op, false, nil // the file has been lost, and the write is kept as a stray
	} else if err != nil || !n.IsRegular() {
		return nil, false, orRefusal(err, ErrInvalid)
	}
	op.Named = op.Named || n.Links > 0 || n.Merged
	op.at, err = view.knownAs(n)
	// A file's first content may follow long after its Create lost the name.
	return &op, ino == op.Ino && n.Version == op.Base && op.Base != OpID{}, err
}

// Lay returns what an eventual op would do if it committed next, leases and locks
// aside. Its Writes are to be kept whatever its Outcome, since they count the op as
// applied. An error is that of the store, or ErrNotDue if the view has the op already.
//
// A view cannot wait as the log does. So Lay goes on without the ops that a failover
// has lost, opens a sealed container again, and takes transfers in doubt to be void.
func Lay(view kv.Reader, node ident.Node, op Op) (Trial, error) {
	trial, err := lay(view, node, op)
	if !errors.Is(err, ErrInDoubt) {
		return trial, err
	}
	settled, err := Presume(view, Transfer.Void)
	if err == nil {
		trial, err = lay(settled, node, op)
	}
	if err != nil {
		return Trial{}, err
	}
	return trial.over(settled), nil
}

func lay(view kv.Reader, node ident.Node, op Op) (Trial, error) {
	info, infoErr := Tree{view}.info()
	origin, err := Tree{view}.Origin(node)
	if err := errors.Join(infoErr, err); err != nil {
		return Trial{}, err
	} else if !origin.Awaits(op.Seq) {
		return Trial{}, ErrNotDue
	}
	if info.Sealed {
		return layUnsealed(view, info, node, op)
	}
	origin.skip(op.first())
	t := newTxn(view, new(leases), info, origin, node, op)
	err = t.run(view, op.Change)
	if refusal, refused := errors.AsType[Refusal](err); refused && !op.outwaits(err) {
		t.Trial, t.origin, err = Trial{Writes: kv.NewOverlay(view), Outcome: Outcome{Refusal: refusal}}, origin.past(op), nil
	}
	if err == nil {
		_, err = t.sign(t.Writes, op, t.Trial.Outcome.Refusal)
	}
	t.Writes.Put(origins.key(uint64(node)), codec.Encode(t.origin.code))
	return t.Trial, err
}

// layUnsealed lets an op into the view of a sealed container, from which it can be rescued.
func layUnsealed(view kv.Reader, info Info, node ident.Node, op Op) (Trial, error) {
	t := newTxn(view, new(leases), info, Origin{}, nobody, Op{})
	top, err := t.record(TopOf(info.Container))
	if err != nil {
		return Trial{}, err
	}
	top.Links = max(top.Links, 2)
	t.putInode(&top)
	t.info.Sealed = false
	t.put(infos.key(), t.info.code)
	trial, err := lay(t.Writes, node, op)
	if err != nil {
		return Trial{}, err
	}
	trial.Writes.Put(infos.key(), codec.Encode(info.code))
	return trial.over(t.Writes), nil
}

// over returns a trial with the writes that it was made over.
func (t Trial) over(writes *kv.Overlay) Trial {
	t.Writes.CopyTo(writes)
	t.Writes = writes
	return t
}

// Presume returns the writes that end a view's transfers in doubt, each by a verdict:
// that of Tree.Verdict in the source if it has one, and else Transfer.Void.
func Presume(view kv.Reader, verdict func(Transfer) Notice) (*kv.Overlay, error) {
	writes := kv.NewOverlay(view)
	a := applier{store: writes}
	open, err := Tree{view}.Transfers()
	err = errors.Join(err, a.load())
	for i := 0; i < len(open) && err == nil; i++ {
		err = a.heed(verdict(open[i]))
	}
	return writes, err
}
