package hc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// instant is a planet's unit of time, and the way from one node of a site to another.
const instant = 2 * time.Millisecond

// ring is how many sites a planet has room for.
const ring = 15

// planet is a simulated cluster of many sites. Unlike a world it has distances
// and no disk faults, and starts fully grown, so it can have a hundred nodes.
type planet struct {
	t       *testing.T
	rng     *rand.Rand
	now     time.Duration
	nodes   []*station
	flights map[time.Duration][]flight // by arrival

	lose       func(from, to *station) bool // silently
	wide       volume                       // of the root quorum, between sites
	candidates int                          // messages that ask for the root's votes
	complaints []string
}

type volume struct{ messages, bytes int }

type flight struct {
	from, to *station
	data     []byte
	batched  bool // another went the same way in the same instant
}

// station is a node of a planet, and its Network.
type station struct {
	Node
	planet   *planet
	site     int // its place on the ring
	host     *Host
	phase    time.Duration // of its ticks
	inbox    []flight
	sentAt   map[ident.Node]time.Duration
	machines map[GroupID]*counter

	dead    bool
	haunts  bool // it seems to be up, though it is dead
	stalled bool // its log is not being written
	meter   meter
}

// counter is a Machine that counts its commands.
type counter struct{ commands int }

func (c *counter) Apply(kv.Store, uint64, []byte) error { c.commands++; return nil }

func (*counter) Failover(kv.Store, uint64, uint64, uint64) error   { return nil }
func (*counter) Advance(state kv.Snapshot, _ uint64, _ bool) error { state.Release(); return nil }

// geography is the shape of a planet. Nodes are numbered site by site.
type geography struct {
	sites, perSite int
	subquorums     [][]ident.Node // each with one container; by default, the first node
}

func (l geography) String() string { return fmt.Sprintf("%dx%d", l.sites, l.perSite) }

// inhabit runs a test on a planet that has settled.
func inhabit(t *testing.T, seed uint64, l geography, test func(*testing.T, *planet)) {
	cryptotest.SetGlobalRandom(t, seed)
	bubble.Test(t, func(t *testing.T) {
		p := &planet{t: t, rng: rand.New(rand.NewPCG(seed, 0)), flights: map[time.Duration][]flight{}}
		defer func() {
			for _, s := range p.nodes {
				if s.host != nil {
					closeDBs(s.host.log, s.host.state)
				}
			}
			time.Sleep(time.Minute) // of the bubble's time: goleveldb's goroutines linger
		}()
		for i := range l.sites * l.perSite {
			n := Node{ID: ident.Node(i + 1), Name: fmt.Sprint("n", i+1), Site: fmt.Sprint("s", i/l.perSite)}
			phase := time.Duration(p.rng.Int64N(int64(tickInterval/instant))) * instant
			p.nodes = append(p.nodes, &station{
				Node: n, planet: p, site: i / l.perSite * ring / l.sites, phase: phase,
				sentAt: map[ident.Node]time.Duration{}, machines: map[GroupID]*counter{},
			})
		}
		if l.subquorums == nil {
			l.subquorums = [][]ident.Node{{ident.First}}
		}
		for _, s := range p.nodes {
			s.open(l)
		}
		p.until("all is settled", time.Minute, func() bool { return p.all(func(s *station) bool { return s.host.Settled() }) })
		p.run(time.Second)
		test(t, p)
		if len(p.complaints) > 0 {
			t.Errorf("complaints: %q", p.complaints)
		}
	})
}

// open founds a cluster on the station's disk, and edits it to its full size.
func (s *station) open(l geography) {
	p, fs, small := s.planet, disktest.New(), kv.Options{CacheBytes: 64 << 10, WriteBufferBytes: 64 << 10}
	log, err := kv.Open(fs, "log", small)
	check(p.t, err)
	state, err := kv.Open(fs, "state", small)
	check(p.t, err)
	check(p.t, Found(log, state, p.nodes[0].Node, []byte("genesis")))

	var c cluster
	root, err := loadHead(state, rootQuorum)
	check(p.t, err)
	where := append(dataPrefix(rootQuorum, root.generation), clusterKey...)
	_, err = load(state, where, c.fields)
	check(p.t, err)
	c.epoch.Nodes, c.epoch.Subquorums, c.epoch.Containers = nil, nil, nil
	c.epoch.LastNode, c.epoch.LastSubquorum, c.epoch.LastContainer = ident.Node(len(p.nodes)), SubquorumID(len(l.subquorums)), GroupID(len(l.subquorums))
	for _, n := range p.nodes {
		c.epoch.Nodes = append(c.epoch.Nodes, n.Node)
	}
	for i, voters := range l.subquorums {
		id := SubquorumID(i + 1)
		c.epoch.Subquorums = append(c.epoch.Subquorums, Subquorum{ID: id, Voters: voters})
		c.epoch.Containers = append(c.epoch.Containers, Container{ID: GroupID(id), Subquorum: id, Genesis: []byte("genesis"), Founders: voters})
	}
	check(p.t, put(state, where, codec.Encode(c.fields)))
	for id := range GroupID(len(l.subquorums) + 1) {
		root.conf.Voters = nil
		for _, voter := range c.epoch.voters(id) {
			root.conf.Voters = append(root.conf.Voters, uint64(voter))
		}
		check(p.t, put(state, key(tagHead, uint64(id)), codec.Encode(root.fields)))
		check(p.t, put(log, key(tagBase, uint64(id)), codec.Encode(root.position.fields)))
	}

	s.host, err = Open(Config{
		Self: s.ID, Log: log, State: state, Network: s, Management: Management{Manual: true}, Logger: slog.New(complaintBook{planet: p}),
		Machine: func(id GroupID) Machine {
			s.machines[id] = &counter{}
			return s.machines[id]
		},
	})
	check(p.t, err)
}

func (p *planet) step() {
	p.now += instant
	for _, f := range p.flights[p.now] {
		if !f.to.dead {
			f.to.inbox = append(f.to.inbox, f)
		}
	}
	delete(p.flights, p.now)
	for _, s := range p.nodes {
		if !s.dead {
			s.step()
		}
	}
}

func (s *station) step() {
	p, h := s.planet, s.host
	if p.now%tickInterval == s.phase {
		h.tick()
	}
	for s.meter.refill(); len(s.inbox) > 0 && !s.meter.spent(); s.inbox = s.inbox[1:] {
		s.meter.charge(s.inbox[0])
		endpoint{h}.Deliver(Sender{ID: s.inbox[0].from.ID}, s.inbox[0].data)
	}
	if !s.stalled {
		s.drain(h.appendBell, h.appendStep)
	}
	s.drain(h.applies.bell, h.applyStep)
	s.drain(h.chores.bell, h.upkeepStep)
	if h.err != nil {
		p.t.Fatal(h.err)
	}
}

func (s *station) drain(b wait.Bell, step func() (bool, error)) {
	if len(b) == 0 {
		return
	}
	<-b
	for worked := true; worked; {
		var err error
		if worked, err = step(); err != nil {
			s.planet.t.Fatal(err)
		}
	}
}

func (p *planet) run(d time.Duration) {
	for end := p.now + d; p.now < end; {
		p.step()
	}
}

// until looks once a tick, and returns how long it waited.
func (p *planet) until(what string, limit time.Duration, done func() bool) time.Duration {
	p.t.Helper()
	start := p.now
	for ; !done(); p.run(tickInterval) {
		if p.now-start > limit {
			p.t.Fatalf("gave up after %v of waiting until %s", limit, what)
		}
	}
	return p.now - start
}

// all reports whether something holds of all the living.
func (p *planet) all(holds func(*station) bool) bool {
	for _, s := range p.nodes {
		if !s.dead && !holds(s) {
			return false
		}
	}
	return true
}

func (p *planet) node(id ident.Node) *station { return p.nodes[id-1] }

// delay is one way. Sites are spread around the ring, with round trips of 60 to 300 ms.
func (s *station) delay(to *station) time.Duration {
	if s.site == to.site {
		return instant
	}
	apart := max(s.site-to.site, to.site-s.site)
	return time.Duration(10+20*min(apart, ring-apart)) * time.Millisecond
}

// Send implements Network.
func (s *station) Send(id ident.Node, data []byte) {
	p, to := s.planet, s.planet.node(id)
	f := flight{from: s, to: to, data: data, batched: s.sentAt[id] == p.now}
	s.sentAt[id] = p.now
	s.meter.charge(f)
	var m message
	plain := codec.Decode(data, func(c *codec.Codec) { m.fields(c, false) }) == nil
	if plain && isRootPreVote(&m) {
		p.candidates++
	}
	if s.site != to.site && (isBundle(data) || plain && m.group == rootQuorum) {
		p.wide.messages++
		p.wide.bytes += len(data)
	}
	if p.lose == nil || !p.lose(s, to) {
		due := p.now + s.meter.backlog() + s.delay(to)
		p.flights[due] = append(p.flights[due], f)
	}
}

// Distance implements Network.
func (s *station) Distance(id ident.Node) (time.Duration, bool) {
	to := s.planet.node(id)
	return 2 * s.delay(to), !to.dead || to.haunts
}

// Fetch and Run are for Host.Run. No log here grows long enough to be cut.
func (*station) Fetch(context.Context, ident.Node, GroupID, func([]byte) error) error {
	return errors.ErrUnsupported
}
func (*station) Run(context.Context, Endpoint) {}

// complaintBook is a log handler that keeps warnings and errors.
type complaintBook struct {
	slog.Handler
	planet *planet
}

func (complaintBook) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}
func (b complaintBook) WithAttrs([]slog.Attr) slog.Handler { return b }

func (b complaintBook) Handle(_ context.Context, r slog.Record) error {
	text := r.Message
	r.Attrs(func(attr slog.Attr) bool {
		text += " " + attr.String()
		return true
	})
	b.planet.complaints = append(b.planet.complaints, text)
	return nil
}
