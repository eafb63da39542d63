package meta

import (
	"errors"
	"math"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// docket is what a destination's log said, at some time, of the transfers that
// one node had prepared from one source. Of its ops up to through, only the open
// ones can still need a decision, and that stays true however old the docket is.
type docket struct {
	through uint64
	open    []uint64
}

func (d *docket) code(c *codec.Codec) {
	codec.Uint(c, &d.through)
	codec.Slice(c, &d.open, func(seq *uint64, c *codec.Codec) { codec.Uint(c, seq) })
	c.Require(len(d.open) <= maxTransfers)
}

// ledger is a source's side of the dockets of one destination and node. It has
// only the transfers that are open in all of them, so it stays small, and one
// that it has dropped can never be decided again.
type ledger struct {
	through uint64
	open    []decision
}

type decision struct {
	seq                uint64
	decided, committed bool
	stamp              Stamp
}

func (l *ledger) code(c *codec.Codec) {
	codec.Uint(c, &l.through)
	codec.Slice(c, &l.open, func(d *decision, c *codec.Codec) {
		codec.Uint(c, &d.seq)
		c.Bool(&d.decided)
		c.Bool(&d.committed)
		d.stamp.code(c)
	})
}

func (id TransferID) ledgerKey() []byte { return ledgers.key(uint64(id.To), uint64(id.Op.Origin)) }

// ledger returns a transfer's, with a docket taken in, and its place there if it has one.
func (t Tree) ledger(id TransferID, news docket) (l *ledger, d *decision, err error) {
	l = new(ledger)
	err = t.readOptional(id.ledgerKey(), l.code)
	l.open = slices.DeleteFunc(l.open, func(d decision) bool { return d.seq <= news.through && !slices.Contains(news.open, d.seq) })
	for _, seq := range news.open {
		if seq > l.through {
			l.open = append(l.open, decision{seq: seq})
		}
	}
	l.through = max(l.through, news.through)
	if i := slices.IndexFunc(l.open, func(d decision) bool { return d.seq == id.Op.Seq }); i >= 0 {
		d = &l.open[i]
	}
	return l, d, err
}

// decision returns the source's, which may be that it has not decided.
func (t Tree) decision(tr Transfer) (decision, error) {
	in, infoErr := t.Info()
	_, d, err := t.ledger(tr.ID, tr.docket)
	if err := errors.Join(infoErr, err); err != nil {
		return decision{}, err
	} else if d != nil {
		d.decided = d.decided || in.Sealed
		return *d, nil
	}
	// The destination has finished it. Only if a failover has made it forget that
	// does the answer matter, and then the file itself tells.
	p, err := t.passage(tr.From.Ino)
	return decision{decided: true, committed: p.transfer == tr.ID, stamp: p.stamp}, err
}

// Departures returns the transfers out of this container that have committed, and
// that it does not know to be finished. Each needs Forget before a Seal.
func (t Tree) Departures() ([]TransferID, error) {
	all, err := collect(t, ledgers.key(), nil, math.MaxInt, func(key, value []byte) (ids []TransferID, err error) {
		var l ledger
		err = decode(key, value, l.code)
		for _, d := range l.open {
			if d.committed {
				ids = append(ids, TransferID{ident.Container(keyNumber(key, 0)), OpID{ident.Node(keyNumber(key, 1)), d.seq}})
			}
		}
		return ids, err
	})
	return slices.Concat(all...), err
}
