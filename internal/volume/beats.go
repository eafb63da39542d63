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
	"github.com/fluidfs/fluidfs/internal/wait"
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

// claim sends the claims that are not on their way already, and reports whether there were any.
func (c *Container) claim(claims []meta.Claim, knownTerm uint64, now time.Duration) bool {
	b := &c.beats
	b.mu.Lock()
	claims = slices.DeleteFunc(claims, func(claim meta.Claim) bool {
		return slices.ContainsFunc(b.sent, func(s sentBeat) bool {
			return now-s.at < repeatAfter && slices.Contains(s.claims, claim)
		})
	})
	b.mu.Unlock()
	if len(claims) > 0 {
		c.beat(claims, knownTerm, now)
	}
	return len(claims) > 0
}

func (c *Container) beat(claims []meta.Claim, knownTerm uint64, now time.Duration) {
	b := &c.beats
	if b.stuck.Load() {
		return
	}
	b.mu.Lock()
	b.nonce++
	beat := meta.Beat{Nonce: b.nonce, Name: c.cfg.Name, Term: knownTerm, Claims: claims, FirstSeq: c.firstSeq}
	b.sent = slices.DeleteFunc(b.sent, func(s sentBeat) bool { return now-s.at >= term })
	b.sent, b.lastSent = append(b.sent, sentBeat{b.nonce, now, claims}), now
	b.mu.Unlock()
	c.log.Propose(meta.Command{Origin: c.cfg.Self, Beat: beat}.Encode())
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

// othersLive reports whether some other node's term is yet to end.
func (b *beats) othersLive() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.seen) > 0
}

// keepSessions renews this node's session while it is of use, and ends those of
// nodes that have gone quiet. It returns errIdle when there is no more of either to do.
func (c *Container) keepSessions(ctx context.Context) error {
	defer c.beats.stuck.Store(false) // or it could not beat between shifts
	leaderChanged := c.log.LeaderChanged()
	progress, moved := c.reach.progress.Load(), c.cfg.Uptime() // when it last owed nothing, or got on with it
	for wasValid := false; wait.For(ctx, beatTick) == nil; {
		now := c.cfg.Uptime()
		if wait.Closed(leaderChanged) {
			leaderChanged, moved = c.log.LeaderChanged(), now
			c.beats.reprieve(now)
		}
		if c.beats.lockers.Load() > 0 || c.outbox.leansOnLeases() {
			c.use.touch(now)
		}
		_, inUse := c.use.recent(now)
		inUse = inUse && c.leans() && (!c.v.leaving.Load() || c.beats.lockers.Load() > 0)
		c.view.mu.RLock()
		own, renewedAt := c.view.standing.own, c.view.standing.validUntil+termMargin-term
		valid := c.leasedTree().left > 0
		c.view.mu.RUnlock()
		if wasValid && !valid {
			c.promises.broken.Ring() // for listings, which do not run out by themselves
		}
		if p := c.reach.progress.Load(); p != progress || own.Recall() == 0 {
			progress, moved = p, now
		}
		c.beats.stuck.Store(now-moved > term)

		due := now-renewedAt >= renewEvery && c.beats.quietFor(now) >= repeatAfter
		if due && own.Live && !own.Alone && inUse {
			c.beat(nil, own.Term, now)
		}
		if expiries := c.beats.silent(now); len(expiries) > 0 {
			c.log.Propose(meta.Command{Origin: c.cfg.Self, Expiries: expiries}.Encode())
		}
		leased := own.Live && inUse || !own.Alone && (valid || wasValid)
		if wasValid = valid; !c.promises.any(now) && !leased && !c.hasWork() {
			return errIdle
		}
	}
	return ctx.Err()
}
