package ledger

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// tags is a set of them.
type tags uint8

const everyTag tags = 1<<tagCount - 1

// apply runs the slot after the head, and returns its nonce. It does not sync.
func (l *Ledger) apply(e cpaxos.Entry) (nonce uint64, _ error) {
	s, err := l.open(e)
	if err != nil {
		return 0, err
	}
	to := l.head
	to.at, to.weight = e.Position, to.weight+slotWeight+uint64(len(e.Value))
	var txs [tagCount]*kv.Overlay
	for tag := range tagCount {
		txs[tag] = kv.NewOverlay(kv.Prefixed(l.cfg.State, to.prefix(tag)))
		defer txs[tag].Reset()
	}
	var touched tags
	for _, c := range s.commands {
		if c.tag >= tagCount || l.parts[c.tag].machine == nil {
			return 0, errNewer
		}
		to.index, touched = to.index+1, touched|1<<c.tag
		if err := l.parts[c.tag].machine.Apply(txs[c.tag], to.index, c.data); err != nil {
			return 0, err
		}
	}
	if s.nonce != 0 {
		txs[tagLedger].Put(writerKey(s.writer), encode(nonceField(&s.nonce)))
	}
	b := kv.NewBatch()
	defer b.Recycle()
	for tag, tx := range txs {
		tx.CopyTo(kv.PrefixedWriter(b, to.prefix(Tag(tag))))
	}
	if err := l.moveHead(b, to); err != nil {
		return 0, err
	}
	return s.nonce, l.advance(touched, false)
}

// open returns the zero slot for a value that has nothing for the machines.
func (l *Ledger) open(e cpaxos.Entry) (s slot, err error) {
	if len(e.Value) == 0 {
		return s, nil
	}
	if err = decode(e.Value, s.code); errors.Is(err, codec.ErrMalformed) {
		// Every node passes over it alike; stopping would stop them all for good.
		l.cfg.Logger.Error("ignoring a malformed slot in the log", "slot", e.Slot())
		return slot{}, nil
	} else if err == nil && s.writer == l.cfg.Writer {
		err = l.checkSent(s.nonce)
	}
	return s, err
}

// moveHead writes a head, together with the changes that lead to it.
func (l *Ledger) moveHead(b *kv.Batch, to head) error {
	b.Put(headKey, encode(to.code))
	if err := l.cfg.State.Write(b); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.head = to
	return nil
}

// advance shows some machines the state.
func (l *Ledger) advance(touched tags, restored bool) error {
	for i := range tagCount {
		p := &l.parts[tagCount-1-i]
		if touched&(1<<p.tag) == 0 || p.machine == nil {
			continue
		}
		state, err := p.state()
		if err != nil {
			return fmt.Errorf("read the log's state: %w", err)
		}
		if err := p.machine.Advance(state, l.head.index, restored); err != nil {
			return err
		}
		l.mu.Lock()
		close(p.changed)
		p.changed = make(chan struct{})
		l.mu.Unlock()
	}
	return nil
}
