package meta

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Depart commits a transfer, in the log of its source, if the name still has the
// very inode that was imaged. Any refusal but ErrLeased means that the transfer
// is aborted; ErrMovedOn, that the rename may be tried afresh.
type Depart struct{ tr Transfer }

// Depart returns the op that commits the transfer.
func (tr Transfer) Depart() *Depart { return &Depart{tr} }

func (*Depart) kind() kind { return kindDepart }

func (op *Depart) code(c *codec.Codec) {
	op.tr.code(c)
	op.tr.docket.code(c)
}

func (op *Depart) apply(t *txn) error {
	t.Uncertain = true // any node may abort it
	tr := op.tr
	if tr.ID.To == t.info.Container || !validContainer(tr.ID.To) {
		return ErrInvalid
	}
	if d, err := t.decision(tr); err != nil || d.committed {
		return err
	} else if d.decided {
		return ErrMovedOn
	}
	l, d, err := t.ledger(tr.ID, tr.docket)
	if err != nil {
		return err
	}
	t.stamp = t.stamp.Max(tr.stamp.next())
	n, err := op.file(t)
	d.decided, d.committed, d.stamp = true, err == nil, t.stamp
	t.put(tr.ID.ledgerKey(), l.code)
	if refusal, refused := errors.AsType[Refusal](err); refused {
		return t.decline(refusal)
	} else if err != nil {
		return err
	}
	if err := t.unlink(tr.From); err != nil {
		return err
	}
	t.actions = nil
	t.tell(Action{Verb: Renamed, At: tr.To, From: tr.From, Type: n.Mode & TypeMask})
	return t.leave(n.Ino, n.Hops+1, passage{transfer: tr.ID, stamp: t.stamp})
}

func (op *Depart) file(t *txn) (Inode, error) {
	if op.tr.generation != t.info.Generation {
		return Inode{}, ErrMovedOn // an abort may have been carried out, and then lost
	}
	n, err := t.holder(op.tr.From)
	if err != nil || n.Ino != op.tr.From.Ino {
		return n, orRefusal(err, ErrMovedOn)
	}
	im, err := t.image(n, t.leases.all)
	if err == nil && im.digest() != op.tr.digest {
		err = ErrMovedOn
	}
	return n, err
}

// abort decides against a transfer, unless it has been decided.
type abort struct {
	id     TransferID
	docket docket
}

// Abort returns the notice, for the source's log, that gives the transfer up.
func (tr Transfer) Abort() Notice { return &abort{tr.ID, tr.docket} }

func (*abort) kind() kind { return kindAbort }

func (n *abort) code(c *codec.Codec) {
	n.id.code(c)
	n.docket.code(c)
}

func (n *abort) heed(t *txn) error {
	l, d, err := t.ledger(n.id, n.docket)
	if d != nil {
		d.decided = true
	}
	t.put(n.id.ledgerKey(), l.code)
	return err
}

type forget struct{ id TransferID }

// Forget returns the notice, for the source's log, that drops its decision. It may
// be sent once the destination has Finished the transfer, or has been removed.
func (id TransferID) Forget() Notice { return &forget{id} }

func (*forget) kind() kind            { return kindForget }
func (n *forget) code(c *codec.Codec) { n.id.code(c) }

func (n *forget) heed(t *txn) error {
	l, _, err := t.ledger(n.id, docket{})
	l.open = slices.DeleteFunc(l.open, func(d decision) bool { return d.seq == n.id.Op.Seq })
	t.put(n.id.ledgerKey(), l.code)
	return err
}
