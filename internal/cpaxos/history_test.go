package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// history is what the clients of one log did and saw.
type history struct {
	t     *testing.T
	clock atomic.Int64

	mu      sync.Mutex
	ops     []porcupine.Operation
	slots   map[uint64]string // all that anybody was told
	unsure  map[string]porcupine.Operation
	refused []string
}

// step is an operation as the model sees it, where the log is its length.
type step struct {
	slot uint64
	kind string
}

var model = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		switch length, s := state.(uint64), input.(step); s.kind {
		case "won":
			return length+1 == s.slot, s.slot
		case "lost":
			return length >= s.slot, length
		default:
			return length == s.slot, length
		}
	},
}

func newHistory(t *testing.T) *history {
	return &history{t: t, slots: map[uint64]string{}, unsure: map[string]porcupine.Operation{}}
}

func (h *history) locked(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

func (h *history) record(began int64, s step) {
	h.locked(func() { h.ops = append(h.ops, porcupine.Operation{Input: s, Call: began, Return: h.clock.Add(1)}) })
}

func (h *history) saw(slot uint64, value string) {
	h.locked(func() {
		if before, ok := h.slots[slot]; ok && before != value {
			h.t.Errorf("slot %d holds both %q and %q", slot, before, value)
		}
		h.slots[slot] = value
	})
}

func (h *history) length() (n int) {
	h.locked(func() { n = len(h.slots) })
	return n
}

// verify needs somebody to have read the log to its end.
func (h *history) verify() {
	slotOf := map[string]uint64{}
	for slot, value := range h.slots {
		op, unsure := h.unsure[value]
		if value == "" { // the log's own
			op, unsure = porcupine.Operation{Input: step{slot, "won"}}, true
		} else if slotOf[value] != 0 {
			h.t.Errorf("%q is in slots %d and %d", value, slot, slotOf[value])
		}
		if slotOf[value] = slot; unsure {
			op.Return = math.MaxInt64
			h.ops = append(h.ops, op)
		}
	}
	for _, value := range h.refused {
		if slotOf[value] != 0 {
			h.t.Errorf("%q is in slot %d, and its proposer was told that it could not be", value, slotOf[value])
		}
	}
	if !porcupine.CheckOperations(model, h.ops) {
		h.t.Errorf("a history of %d operations on %d slots is not linearizable", len(h.ops), len(h.slots))
	}
}

// actor is a client that works at random. Its state is the list of the values' names.
type actor struct {
	*history
	name    string
	random  *rand.Rand
	connect func() *Log
	tick    time.Duration // about a round trip

	log      *Log
	at       Position
	values   []string
	proposed int
}

func (a *actor) apply(e Entry) error {
	if e.slot != a.at.slot+1 {
		a.t.Errorf("slot %d follows slot %d", e.slot, a.at.slot)
	}
	name := strings.TrimRight(string(e.Value), ".")
	a.at, a.values = e.Position, append(a.values, name)
	a.saw(e.slot, name)
	return nil
}

func (a *actor) propose(ctx context.Context) error {
	a.proposed++
	name, slot := fmt.Sprint(a.name, a.proposed), a.at.slot+1
	padding := strings.Repeat(".", a.random.IntN(2)*int(head.Length))
	began := a.clock.Add(1)
	e, err := a.log.Append(ctx, a.at, []byte(name+padding))
	switch {
	case errors.Is(err, ErrUnknown):
		a.locked(func() { a.unsure[name] = porcupine.Operation{Input: step{slot, "won"}, Call: began} })
		return err
	case err != nil:
		a.locked(func() { a.refused = append(a.refused, name) })
		return err
	case string(e.Value) == name+padding:
		a.record(began, step{slot, "won"})
	default:
		a.record(began, step{slot, "lost"})
	}
	return a.apply(e)
}

func (a *actor) read(ctx context.Context) error {
	read := a.log.Read
	if a.random.IntN(2) == 0 {
		read = a.log.Poll
	}
	began := a.clock.Add(1)
	end, err := read(ctx, a.at, a.apply)
	if end != a.at {
		a.t.Errorf("a read came to slot %d, and says %d", a.at.slot, end.slot)
	}
	if err == nil {
		a.record(began, step{end.slot, "read"})
	}
	return err
}

func (a *actor) compact(ctx context.Context) error {
	if err := a.log.Publish(ctx, a.at, strings.NewReader(strings.Join(a.values, ","))); err != nil {
		return err
	}
	return a.log.Trim(ctx, math.MaxUint64)
}

func (a *actor) install(ctx context.Context) error {
	at, snapshot, err := a.log.Snapshot(ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	state, err := io.ReadAll(snapshot)
	if err != nil || at.slot <= a.at.slot {
		return err
	}
	a.at, a.values = at, strings.Split(string(state), ",")
	if uint64(len(a.values)) != at.slot {
		a.t.Errorf("the snapshot of slot %d has %d values", at.slot, len(a.values))
	}
	for i, value := range a.values {
		a.saw(uint64(i+1), value)
	}
	return nil
}

// act does one thing, and may crash in the middle of it.
func (a *actor) act() {
	if a.log == nil {
		a.log = a.connect()
	}
	ctx, cancel := context.WithCancel(a.t.Context())
	defer cancel()
	if log := a.log; a.random.IntN(12) == 0 {
		crash := time.AfterFunc(time.Duration(a.random.Int64N(int64(3*a.tick))), func() { log.stop(); cancel() })
		defer func() {
			crash.Stop()
			log.stop()
			log.Close()
			if a.log = nil; a.random.IntN(4) == 0 {
				a.at, a.values = Position{}, nil
			}
		}()
	}
	var err error
	switch dice := a.random.IntN(40); {
	case dice < 22:
		err = a.propose(ctx)
	case dice < 36:
		err = a.read(ctx)
	case dice < 37:
		err = a.log.Repair(ctx, a.at)
	case dice < 39:
		err = a.compact(ctx)
	default:
		time.Sleep(40 * a.tick) // with its caches, while the log goes on
	}
	if errors.Is(err, ErrTrimmed) {
		_ = a.install(ctx)
	}
}

// finish demands, once the faults are over, that the client gets a value in.
func (a *actor) finish() {
	a.log = a.connect()
	defer a.log.Close()
	ctx := a.t.Context()
	err := a.read(ctx)
	if errors.Is(err, ErrTrimmed) {
		err = errors.Join(a.install(ctx), a.read(ctx))
	}
	for own := false; err == nil && !own; {
		err = a.propose(ctx)
		own = err == nil && a.values[len(a.values)-1] == fmt.Sprint(a.name, a.proposed)
	}
	if err != nil {
		a.t.Errorf("%s, with no faults: %v", a.name, err)
	}
}

// play runs four actors until the log has so many slots, and checks what they saw.
// Before each act it calls disturb with the log's length, and at the end calm.
func (h *history) play(seed uint64, slots int, tick time.Duration, connect func(actor int) *Log, disturb func(int), calm func()) {
	var actors []*actor
	var all sync.WaitGroup
	for i := range 4 {
		a := &actor{history: h, name: string(rune('a' + i)), random: rand.New(rand.NewPCG(seed, uint64(i))), tick: tick,
			connect: func() *Log { return connect(i) }}
		actors = append(actors, a)
		all.Go(func() {
			for acts := 0; h.length() < slots && acts < 20*slots && !h.t.Failed(); acts++ {
				disturb(h.length())
				a.act()
			}
			if a.log != nil {
				a.log.Close()
			}
		})
	}
	all.Wait()
	calm()
	for _, a := range actors {
		a.finish()
	}
	h.verify()
}
