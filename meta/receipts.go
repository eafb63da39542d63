package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// maxReceipts is how many request ids a container remembers. Only tests change it.
var maxReceipts uint64 = 1 << 20

// RequestID names what a client asked for, through however many nodes. Zero is none.
type RequestID [16]byte

func (id *RequestID) key() []byte {
	return append(append(make([]byte, 0, 1+len(id)), byte(receipts)), id[:]...)
}

// Edition names a version of a file across the cluster. Zero is no file.
type Edition struct {
	Ino     Ino
	Hops    uint64
	Version OpID
}

// Edition returns the inode's.
func (n Inode) Edition() Edition { return Edition{n.Ino, n.Hops, n.Version} }

// Code lists the edition's fields.
func (e *Edition) Code(c *codec.Codec) {
	if codec.Uint(c, &e.Ino); e.Ino != 0 {
		codec.Uint(c, &e.Hops)
		e.Version.code(c)
	}
}

// Receipt is the answer to the first op that had some RequestID.
type Receipt struct {
	Refusal Refusal
	// The version that it wrote, if any.
	Edition Edition
	Time    time.Time
	Size    int64
}

func (r *Receipt) code(c *codec.Codec) {
	codec.Uint(c, &r.Refusal)
	if r.Edition.Code(c); r.Edition.Ino != 0 {
		c.Time(&r.Time)
		c.Int(&r.Size)
	}
}

// Receipt returns that of a request, if it is remembered.
func (t Tree) Receipt(id RequestID) (r Receipt, found bool, err error) {
	if err = t.read(id.key(), r.code); errors.Is(err, ErrNotFound) {
		return r, false, nil
	}
	return r, err == nil, err
}

func (t Tree) receiptOf(n Inode) (Receipt, error) {
	v, err := t.Version(n.Ino, n.Version)
	return Receipt{Edition: n.Edition(), Time: v.Time, Size: n.Size}, err
}

// Lasts reports whether a refusal is a Request's answer. After another it is to be
// made again.
func (r Refusal) Lasts() bool {
	switch r {
	case ErrLeased, ErrInDoubt, ErrElsewhere, ErrOutdated, ErrAbandoned:
		return false
	}
	return true
}

// repeats reports whether an op is to be passed over, since its request has a receipt.
//
// One that was answered from a view never is: later ops build on it. It is merged with
// the first like any other, to nothing if the two are alike.
func (t *txn) repeats(op Op) (bool, error) {
	if op.Request == (RequestID{}) || op.Ahead && !op.IsRequest() {
		return false, nil
	}
	_, found, err := t.Receipt(op.Request)
	return found, err
}

// sign writes the receipt of an op that has been run, and reports whether it has one.
func (t *txn) sign(store kv.Store, op Op, refusal Refusal) (signed bool, err error) {
	if op.Request == (RequestID{}) || refusal != 0 && (!op.IsRequest() || !refusal.Lasts() || t.info.Sealed) {
		return false, nil
	}
	if op.Ahead {
		if _, found, err := (Tree{store}).Receipt(op.Request); found || err != nil {
			return false, err
		}
	}
	r := t.receipt
	if link, ok := op.Change.(*Link); ok { // the last of the ops that make a file
		v, err := Tree{store}.Version(link.Ino, link.version)
		if unlessRefused(err) != nil {
			return false, err
		}
		r = Receipt{Edition: Edition{Ino: link.Ino, Version: link.version}, Time: v.Time, Size: v.Recipe.Size()}
	} else if refusal != 0 {
		r = Receipt{Refusal: refusal}
	}
	store.Put(op.Request.key(), codec.Encode(r.code))
	return true, nil
}

// receiptBook is the order in which receipts are forgotten. It has a page for each
// command, so that keeping it costs next to nothing for each op.
type receiptBook struct {
	firstPage, nextPage uint64
	count               uint64
	forgotten           uint64 // the index of the last command whose receipts are gone

	loaded bool
	signed []RequestID // by this command
}

func (b *receiptBook) code(c *codec.Codec) {
	codec.Uint(c, &b.firstPage)
	codec.Uint(c, &b.nextPage)
	codec.Uint(c, &b.count)
	codec.Uint(c, &b.forgotten)
}

type receiptPage struct {
	index uint64
	ids   []RequestID
}

func (p *receiptPage) code(c *codec.Codec) {
	codec.Uint(c, &p.index)
	codec.Slice(c, &p.ids, func(id *RequestID, c *codec.Codec) { c.Fixed(id[:]) })
}

func (b *receiptBook) load(state kv.Reader) error {
	if b.loaded {
		return nil
	}
	b.loaded = true
	return Tree{state}.readOptional(receiptPages.key(), b.code)
}

// vouch refuses a Request that has been on its way for so long, as in the outbox of a
// node that was down, that a repeat of it may have come and been forgotten.
func (b *receiptBook) vouch(state kv.Reader, op Op) error {
	request, ok := op.Change.(*Request)
	if !ok || op.orphan {
		return nil
	}
	if err := b.load(state); err != nil || b.forgotten <= request.Since {
		return err
	}
	return ErrOutdated
}

func (b *receiptBook) save(store kv.Store, index uint64) error {
	if len(b.signed) == 0 {
		return nil
	}
	if err := b.load(store); err != nil {
		return err
	}
	page := receiptPage{index, b.signed}
	store.Put(receiptPages.key(b.nextPage), codec.Encode(page.code))
	b.nextPage, b.count = b.nextPage+1, b.count+uint64(len(b.signed))
	for ; b.count > maxReceipts && b.firstPage+1 < b.nextPage; b.firstPage++ {
		var oldest receiptPage
		key := receiptPages.key(b.firstPage)
		if err := (Tree{store}).read(key, oldest.code); err != nil {
			return err
		}
		for _, id := range oldest.ids {
			store.Delete(id.key())
		}
		store.Delete(key)
		b.count, b.forgotten = b.count-uint64(len(oldest.ids)), oldest.index
	}
	store.Put(receiptPages.key(), codec.Encode(b.code))
	return nil
}
