package volume

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	renewEvery = 3 * time.Second
	// idleAfter is when a node that is not used stops renewing, and lets its leases go.
	idleAfter = time.Minute
	// repeatAfter is when a beat or an expiry that has not committed is sent again.
	repeatAfter = time.Second
	beatTick    = 250 * time.Millisecond
)

// beats is this node's side of the sessions: the beats that it has sent, and
// when it last saw each other node's.
type beats struct {
	used    atomic.Bool // since the last tick
	lockers atomic.Int64
	stuck   atomic.Bool // it cannot answer a recall, so it lets its term run out

	mu       sync.Mutex
	nonce    uint64
	sent     []sentBeat // those not seen to commit, oldest first
	lastSent time.Duration
	seen     map[ident.Node]sighting
}

type sentBeat struct {
	nonce  uint64
	at     time.Duration
	claims []meta.Claim
}

type sighting struct {
	beats uint64
	at    time.Duration
}

func (b *beats) init() {
	b.nonce = rand.Uint64N(1 << 62) // a beat of an earlier run must not pass for one of this
	b.seen = map[ident.Node]sighting{}
}

// claim sends the claims that are not on their way already.
func (v *Volume) claim(claims []meta.Claim, knownTerm uint64, now time.Duration) {
	b := &v.beats
	b.mu.Lock()
	claims = slices.DeleteFunc(claims, func(c meta.Claim) bool {
		return slices.ContainsFunc(b.sent, func(s sentBeat) bool {
			return now-s.at < repeatAfter && slices.Contains(s.claims, c)
		})
	})
	b.mu.Unlock()
	if len(claims) > 0 {
		v.beat(claims, knownTerm, now)
	}
}

func (v *Volume) beat(claims []meta.Claim, knownTerm uint64, now time.Duration) {
	b := &v.beats
	if b.stuck.Load() {
		return
	}
	b.mu.Lock()
	b.nonce++
	beat := meta.Beat{Nonce: b.nonce, Name: v.cfg.Name, Term: knownTerm, Claims: claims, FirstSeq: v.firstSeq}
	b.sent = slices.DeleteFunc(b.sent, func(s sentBeat) bool { return now-s.at >= term })
	b.sent, b.lastSent = append(b.sent, sentBeat{b.nonce, now, claims}), now
	b.mu.Unlock()
	v.log.Propose(meta.Command{Origin: v.cfg.Self, Beat: beat}.Encode())
}

func (b *beats) quietFor(now time.Duration) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	return now - b.lastSent
}

// observe takes in the sessions as they have committed. It returns until when
// this node's last beat holds, or zero if that is not news.
func (b *beats) observe(all meta.Sessions, self ident.Node, now time.Duration) (validUntil time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.seen, func(node ident.Node, _ sighting) bool { return !all[node].Live })
	for node, s := range all {
		if seen, ok := b.seen[node]; node != self && s.Live && !s.Alone && (!ok || seen.beats != s.Beats) {
			b.seen[node] = sighting{s.Beats, now}
		}
	}
	if i := slices.IndexFunc(b.sent, func(s sentBeat) bool { return s.nonce == all[self].Nonce }); i >= 0 {
		validUntil, b.sent = b.sent[i].at+term-termMargin, b.sent[i+1:]
	}
	return validUntil
}

// reprieve gives every node time to beat again. While there was no leader, none could.
func (b *beats) reprieve(now time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for node, seen := range b.seen {
		b.seen[node] = sighting{seen.beats, max(seen.at, now-(term-renewEvery))}
	}
}

// silent returns the other nodes whose term will have run out by the next tick.
func (b *beats) silent(now time.Duration) (expiries []meta.Expiry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for node, seen := range b.seen {
		if now-seen.at > term-beatTick {
			expiries = append(expiries, meta.Expiry{Node: node, Beats: seen.beats})
			b.seen[node] = sighting{seen.beats, now - (term - repeatAfter)}
		}
	}
	return expiries
}

// keepSessions renews this node's session while it is of use, and ends those of
// nodes that have gone quiet.
func (v *Volume) keepSessions(ctx context.Context) error {
	if err := v.waitStarted(ctx); err != nil {
		return err
	}
	lastUsed := v.cfg.Uptime()
	v.beat(nil, 0, lastUsed) // tells others its name, and takes up leases from before a restart
	leaderChanged := v.log.LeaderChanged()
	progress, moved := v.reach.progress.Load(), lastUsed // when it last owed nothing, or got on with it
	for wasValid := false; pause(ctx, beatTick, nil) == nil; {
		now := v.cfg.Uptime()
		if isClosed(leaderChanged) {
			leaderChanged, moved = v.log.LeaderChanged(), now
			v.beats.reprieve(now)
		}
		if v.beats.used.Swap(false) || v.beats.lockers.Load() > 0 || v.outbox.last() != nil {
			lastUsed = now
		}
		v.view.mu.RLock()
		own, renewedAt := v.view.standing.own, v.view.standing.validUntil+termMargin-term
		valid := v.leasedTree().left > 0
		v.view.mu.RUnlock()
		if wasValid && !valid {
			v.promises.broken.ring() // for listings, which do not run out by themselves
		}
		wasValid = valid
		if p := v.reach.progress.Load(); p != progress || own.Recall() == 0 {
			progress, moved = p, now
		}
		v.beats.stuck.Store(now-moved > term)

		due := now-renewedAt >= renewEvery && v.beats.quietFor(now) >= repeatAfter
		if due && own.Live && !own.Alone && now-lastUsed < idleAfter {
			v.beat(nil, own.Term, now)
		}
		if expiries := v.beats.silent(now); len(expiries) > 0 {
			v.log.Propose(meta.Command{Origin: v.cfg.Self, Expiries: expiries}.Encode())
		}
	}
	return ctx.Err()
}
