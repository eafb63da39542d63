package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Notice settles a transfer, or is a step of a collection. Like a Beat it is not queued
// behind a node's ops, which may be waiting for it. It may be lost or repeated.
type Notice interface {
	kind() kind
	code(*codec.Codec)
	// heed returns a Refusal if there is nothing to do.
	heed(*txn) error
}

var newNotice = map[kind]func() Notice{
	kindAbort:  func() Notice { return new(abort) },
	kindFinish: func() Notice { return new(finish) },
	kindForget: func() Notice { return new(forget) },

	kindCollection: func() Notice { return new(collection) },
	kindChore:      func() Notice { return new(Chore) },
	kindFoothold:   func() Notice { return new(Foothold) },
}

func codeNotice(c *codec.Codec, n *Notice) {
	var k kind
	if *n != nil {
		k = (*n).kind()
	}
	if codec.Uint(c, &k); k == 0 {
		return
	}
	if c.Decoding() {
		if c.Require(newNotice[k] != nil); newNotice[k] == nil {
			return
		}
		*n = newNotice[k]()
	}
	(*n).code(c)
}

// heed applies a notice. Its usage goes to no node, whose view could have ops of
// its own over that record. It leaves no action: the source has told of the rename.
func (a *applier) heed(n Notice) error {
	origin, err := Tree{a.store}.Origin(nobody)
	if err != nil {
		return err
	}
	t := newTxn(a.store, a.leases, a.info, origin, nobody, Op{Seq: origin.Seq})
	t.index, t.naming.index, t.stamp = a.index, a.index, a.chronicle.now
	err = n.heed(t)
	if _, refused := errors.AsType[Refusal](err); refused {
		return nil
	} else if err != nil {
		return err
	}
	t.put(origins.key(0), t.origin.code)
	t.Writes.CopyTo(a.store)
	a.chronicle.now, a.effects.Unforeseen, a.effects.RollCall = t.stamp, t.finished, t.called
	return nil
}
