package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	// ringSlots is how many registers serve the slots in turn. It lets commits run
	// ahead of their marks, and spares stores that limit the writes to one name.
	ringSlots = 8
	// maxTries bounds the writes that one request loses to others.
	maxTries = 4
)

// head is the part of a register that has its state, and a short proposal too.
var head = bucket.Range{Length: 4 << 10}

var errContended = errors.New("the register keeps changing")

// acceptor is one life of one bucket.
type acceptor struct {
	*remote
	life
	ring     [ringSlots]register
	founding sync.Once

	faulty    atomic.Bool // some register is damaged, or has gone back
	forgetful atomic.Bool // one has gone back, so any may have
}

// register is the cache of one.
type register struct {
	turn chan struct{} // is full while this client writes, so that it does not race itself

	mu      sync.Mutex
	cached  stored
	readFor uint64 // the latest slot for whose sake it was read
}

// stored is a record that a register has held. With no version, none is known.
type stored struct {
	record
	version bucket.Version
}

func newAcceptor(r *remote, life life) *acceptor {
	a := &acceptor{remote: r, life: life}
	for i := range a.ring {
		a.ring[i].turn = make(chan struct{}, 1)
	}
	return a
}

func (a *acceptor) register(slot uint64) *register { return &a.ring[slot%ringSlots] }

func (a *acceptor) name(slot uint64) string {
	return fmt.Sprintf("votes/%x-%x/%d", uint64(a.incarnation), a.admitted, slot%ringSlots)
}

func (r *register) last() stored {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cached
}

func (r *register) remember(slot uint64, s stored) {
	if int64(len(s.proposal)) > head.Length {
		s.proposal = nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if s.compare(r.cached.state) >= 0 {
		r.cached = s
	}
	r.readFor = max(r.readFor, slot)
}

// ready reports whether the first vote on a slot is likely to find what is cached.
func (r *register) ready(slot uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cached.version != "" && (r.cached.slot+ringSlots >= slot || r.readFor >= slot)
}

// prefetch makes a slot's register ready, in the background.
func (l *Log) prefetch(a *acceptor, slot uint64) {
	r := a.register(slot)
	if r.ready(slot) {
		return
	}
	select {
	case r.turn <- struct{}{}:
		l.work.Go(func() {
			defer func() { <-r.turn }()
			_, _ = l.load(a, slot, head) // whoever needs it will try again
		})
	default:
	}
}

// load reads a slot's register, and makes it if it has never been there.
func (l *Log) load(a *acceptor, slot uint64, part bucket.Range) (s stored, err error) {
	if err := a.living(l.alive); err != nil {
		return s, err
	}
	if a.forgetful.Load() {
		return s, errWentBack
	}
	r := a.register(slot)
	for range maxTries {
		before := r.last()
		o, err := found(a.Get(l.alive, a.name(slot), part))
		if s = (stored{}); o != nil {
			s.version = o.Version
			s.record, err = decodeRecord(o.Data, part)
		}
		switch {
		case errors.Is(err, bucket.ErrDamaged):
			return s, l.blame(a, fmt.Errorf("%s: %w", a.name(slot), err))
		case err != nil:
			return s, fmt.Errorf("%s: %w", a.name(slot), err)
		case before.enrolled && (!s.enrolled || s.compare(before.state) < 0):
			return s, l.disown(a)
		case s.enrolled:
			r.remember(slot, s)
			return s, nil
		}
		if err := l.enrol(a, slot, s.version); err != nil && !errors.Is(err, bucket.ErrConflict) {
			return s, err
		}
	}
	return s, errContended
}

// enrol takes a register from absent to blank, which is the one step that could
// wipe out promises: it may be absent because the bucket was emptied.
//
// So it is made in a state that does not count, and then the bucket is checked. If
// that is still in the same life, it had lost nothing when the register was made,
// and that very version may become the blank one.
func (l *Log) enrol(a *acceptor, slot uint64, made bucket.Version) (err error) {
	if made == "" {
		// This check only keeps litter out of a bucket that was emptied.
		if err := a.checkLife(l.alive); err != nil {
			return err
		}
		a.founding.Do(func() {
			for i := range uint64(ringSlots - 1) {
				l.prefetch(a, slot+1+i)
			}
		})
		if made, err = a.Put(l.alive, a.name(slot), record{}.encode(), bucket.IfAbsent); err != nil {
			return err
		}
	}
	if err := a.checkLife(l.alive); err != nil {
		return err
	}
	_, err = a.Put(l.alive, a.name(slot), record{enrolled: true}.encode(), bucket.IfVersion(made))
	return err
}

// change applies a rule to a slot's register, and returns what that then held. The
// write is conditional on the version to which the rule was applied, so it is as if
// the acceptor had run the rule itself, and a stale cache only costs time.
//
// It also reports whether any write of its own may have taken effect.
func (in *instance) change(ctx context.Context, a *acceptor, apply rule) (s stored, wrote bool, err error) {
	l, r := in.log, a.register(in.slot)
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return s, false, ctx.Err()
	}
	if a.forgetful.Load() {
		return s, false, errWentBack
	}
	s = r.last()
	part, stale := head, s.version == ""
	var unsure error
	for try := 0; ; try++ {
		if stale {
			if s, err = l.load(a, in.slot, part); err != nil {
				return s, wrote, err
			}
		}
		in.keep(s.record)
		next, ok := apply(s.state)
		switch {
		case !ok:
			return s, wrote, nil
		case ctx.Err() != nil:
			return s, wrote, ctx.Err()
		case try == maxTries:
			return s, wrote, unsure // losing to others is no failure: the proposer backs off
		}
		s.record, stale = record{state: next, enrolled: true, proposal: in.kept(next.vote)}, true
		if next.voted() && s.proposal == nil {
			part = bucket.Whole // an object is written whole, so a promise carries the vote along
			continue
		}
		s.version, err = a.Put(l.alive, a.name(in.slot), s.encode(), bucket.IfVersion(s.version))
		switch {
		case err == nil:
			r.remember(in.slot, s)
			return s, true, nil
		case errors.Is(err, bucket.ErrUnknown):
			// Its state will tell. If the write has yet to arrive, only it or the next can.
			wrote, unsure = true, err
		case !errors.Is(err, bucket.ErrConflict):
			return s, wrote, err
		}
	}
}
