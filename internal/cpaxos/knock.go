package cpaxos

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// The winner of a slot is the first to know, so a busy one wins the next too, and a
// proposer farther away would starve. That one therefore knocks, and a winner that
// hears it pauses. It is only courtesy: a knock may be lost, stale or missed.
const (
	knockName   = "knock"
	knockLosses = 3  // in a row, before a proposer knocks
	listenWins  = 8  // between two looks for a knock, unless a loss has shown that there are others
	pauseTrips  = 12 // of the knocker's: enough to lose once more, catch up, and win
)

type manners struct {
	mu         sync.Mutex
	losses     int
	wins       int
	heard      []byte // the last knock that got its pause
	pauseUntil time.Time
}

type knock struct {
	slot  uint64 // makes each knock a new one
	pause int64  // nanoseconds
}

func (k *knock) code(c *codec.Codec) {
	codec.Uint(c, &k.slot)
	c.Int(&k.pause)
}

// giveWay waits out the pause that another has asked for.
func (l *Log) giveWay(ctx context.Context) error {
	l.manners.mu.Lock()
	until := l.manners.pauseUntil
	l.manners.mu.Unlock()
	return wait.For(ctx, time.Until(until))
}

func (l *Log) lost(slot uint64) {
	m := &l.manners
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.losses++; m.losses >= knockLosses {
		k := knock{slot, int64(pauseTrips * l.majorityTrip())}
		data := frame(k.code, nil)
		m.heard = data
		l.tell(func(r *remote) { _, _ = r.Put(l.alive, knockName, data, bucket.Always) })
	}
}

func (l *Log) won() {
	m := &l.manners
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.losses >= knockLosses {
		l.tell(func(r *remote) { _ = r.Delete(l.alive, knockName) })
	}
	if m.wins++; m.losses > 0 || m.wins%listenWins == 0 {
		l.work.Go(l.listen)
	}
	m.losses = 0
}

func (l *Log) tell(request func(*remote)) {
	for _, r := range l.remotes {
		l.work.Go(func() { request(r) })
	}
}

func (l *Log) listen() {
	data, _ := l.fetch(l.alive, knockName, nearest, 0, func([]byte) error { return nil })
	var k knock
	if _, err := unframe(data, k.code); err != nil {
		return
	}
	m := &l.manners
	m.mu.Lock()
	defer m.mu.Unlock()
	until := time.Now().Add(min(time.Duration(k.pause), maxBackoff))
	if !bytes.Equal(data, m.heard) && until.After(m.pauseUntil) {
		m.heard, m.pauseUntil = data, until
	}
}
