package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Apply runs the command that committed at an index of the log. It applies only
// the origin's next op, and then the next, and records each refusal, so a
// command that is sent twice, or after one that was lost, does no harm. An
// error means that the store failed.
func Apply(store kv.Store, index uint64, cmd Command) error {
	tree := Tree{store}
	origin, err := tree.Origin(cmd.Origin)
	if err != nil {
		return err
	}
	if err := forgetRefusals(store, cmd, &origin); err != nil {
		return err
	}
	for _, op := range cmd.Ops {
		if op.Seq != origin.Seq+1 {
			continue
		}
		writes := kv.NewOverlay(store)
		t := txn{origin: origin, index: index, holders: cmd.Holders}
		err := t.run(writes, cmd.Origin, op)
		refusal, refused := errors.AsType[Refusal](err)
		switch {
		case refused:
			store.Put(outcomes.key(uint64(cmd.Origin), op.Seq), []byte{byte(refusal)})
			if origin.refusedFrom == 0 {
				origin.refusedFrom = op.Seq
			}
		case err != nil:
			return err
		default:
			writes.CopyTo(store)
			origin = t.origin
		}
		origin.Seq = op.Seq
	}
	store.Put(origins.key(uint64(cmd.Origin)), codec.Encode(origin.code))
	return nil
}

// Try returns what an op would write if it committed next, or its Refusal.
func Try(state kv.Reader, node ident.Node, op Op) (*kv.Overlay, error) {
	origin, err := Tree{state}.Origin(node)
	if err != nil {
		return nil, err
	}
	writes := kv.NewOverlay(state)
	t := txn{origin: origin}
	if err := t.run(writes, node, op); err != nil {
		return nil, err
	}
	t.origin.Seq = op.Seq
	t.put(origins.key(uint64(node)), t.origin.code)
	return writes, nil
}

// forgetRefusals drops the records of refusals that their origin has seen.
func forgetRefusals(store kv.Store, cmd Command, origin *Origin) error {
	if origin.refusedFrom == 0 || origin.refusedFrom > cmd.Seen {
		return nil
	}
	refused, err := Tree{store}.Refusals(cmd.Origin)
	origin.refusedFrom = 0
	for seq := range refused {
		if seq <= cmd.Seen {
			store.Delete(outcomes.key(uint64(cmd.Origin), seq))
		} else {
			origin.refusedFrom = cmd.Seen + 1
		}
	}
	return err
}

// txn is one op being applied.
type txn struct {
	Tree
	store   kv.Writer
	id      OpID
	now     time.Time
	origin  Origin
	index   uint64 // zero if the op has not committed
	holders []ident.Node
	events  uint64
}

func (t *txn) run(store kv.Store, node ident.Node, op Op) error {
	t.Tree, t.store, t.id, t.now = Tree{store}, store, OpID{node, op.Seq}, op.Time
	writer, err := t.Writer()
	if err != nil {
		return err
	}
	if writer != 0 && writer != node {
		return ErrLeased
	}
	return op.Change.apply(t)
}

func (t *txn) put(key []byte, fields func(*codec.Codec)) { t.store.Put(key, codec.Encode(fields)) }

func (t *txn) putInode(n *Inode) { t.put(inodes.key(uint64(n.Ino)), n.code) }

// update changes an inode, and its ctime.
func (t *txn) update(ino Ino, change func(*Inode) error) error {
	n, err := t.Inode(ino)
	if err != nil {
		return err
	}
	n.Ctime = t.now
	if err := change(&n); err != nil {
		return err
	}
	t.putInode(&n)
	return nil
}

// announce records an event, if the op has a place in the log.
func (t *txn) announce(ino Ino, version OpID) {
	if t.index != 0 {
		e := Event{Ino: ino, Version: version}
		t.put(events.key(t.index, t.id.Seq, t.events), e.code)
		t.events++
	}
}
