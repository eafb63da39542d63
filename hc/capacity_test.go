package hc

import (
	"cmp"
	"flag"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var fullScale = flag.Bool("fullscale", false, "run the tests of scale at their full size, which takes minutes")

// capacity is the work that a node can do in a second, in messages.
const capacity = 5000

// tariff says what a node's work costs. A message sent or received costs one,
// as does a client's request, and its reply.
type tariff struct {
	name       string
	freeFollow bool    // following a log costs nothing, on either side
	perEntry   float64 // what each entry adds to the cost of its message
	discount   float64 // on a message that a link would batch with the one before

	share float64 // of linear growth that is expected: of a few subquorums, if following costs
}

var (
	// The dissertation's system, in which only a subquorum keeps its log.
	orderingOnly = tariff{name: "ordering only", freeFollow: true, perEntry: 0.1, share: 0.95}

	// Every node also follows every log.
	everyMessage = tariff{name: "every message", share: 0.85}
	everyBatch   = tariff{name: "every batch", discount: 0.9, share: 0.9}
	everyEntry   = tariff{name: "every batch and entry", discount: 0.9, perEntry: 0.1, share: 0.65}
)

// meter holds a node to its capacity. The zero value does not.
type meter struct {
	tariff  *tariff
	balance float64
}

const allowance = capacity * float64(instant) / float64(time.Second)

func (m *meter) refill()     { m.balance = min(m.balance+allowance, allowance) }
func (m *meter) spent() bool { return m.tariff != nil && m.balance <= 0 }

// backlog is how long the node needs for the work that it has taken on.
func (m *meter) backlog() time.Duration { return time.Duration(max(0, -m.balance/allowance)) * instant }

func (m *meter) charge(f flight) {
	if m.tariff == nil {
		return
	}
	var carried []message
	if isBundle(f.data) {
		_, carried, _ = openBundle(Sender{}, f.data)
	} else {
		var one message
		_ = codec.Decode(f.data, func(c *codec.Codec) { one.fields(c, false) })
		if m.tariff.freeFollow && (one.kind == kindFollow || one.kind == kindFeed) {
			return
		}
		carried = append(carried, one)
	}
	if m.balance--; f.batched {
		m.balance += m.tariff.discount
	}
	for _, c := range carried {
		m.balance -= m.tariff.perEntry * float64(len(c.entries))
	}
}

// clients are those of one subquorum. They are near its leader, and each has one
// command outstanding.
type clients struct {
	group          GroupID
	leader         *station
	sent, answered int
}

func (c *clients) step() {
	const count = 120
	for applied := c.leader.machines[c.group].commands; c.answered < applied; c.answered++ {
		c.leader.meter.balance--
	}
	// Requests wait their turn among the node's other input.
	for c.sent-c.answered < count && !c.leader.meter.spent() && len(c.leader.inbox) == 0 {
		c.sent++
		c.leader.meter.balance--
		c.leader.host.Group(c.group).Propose([]byte("command"))
	}
}

// throughput returns the commands committed in a second, of those that every
// node goes on to apply without delay.
func throughput(t *testing.T, g geography, prices tariff) (perSecond int) {
	inhabit(t, 1, g, func(_ *testing.T, p *planet) {
		for _, s := range p.nodes {
			s.meter.tariff = &prices
		}
		var all []*clients
		for i := range g.subquorums {
			id := GroupID(i + 1)
			leader, _ := p.leaderOf(id)
			all = append(all, &clients{group: id, leader: leader})
		}
		// The slowest node sets the pace, so work that is put off does not count.
		applied := func(load time.Duration) []int {
			for end := p.now + load; p.now < end; p.step() {
				for _, c := range all {
					c.step()
				}
			}
			counts := make([]int, len(p.nodes))
			for i, s := range p.nodes {
				for _, m := range s.machines {
					counts[i] += m.commands
				}
			}
			return counts
		}
		window := time.Second
		if !*fullScale {
			window = 4 * tickInterval
		}
		before, after := applied(max(window, 6*tickInterval)), applied(window)
		perSecond = after[0] - before[0]
		for i := range after {
			perSecond = min(perSecond, after[i]-before[i])
		}
		perSecond = perSecond * int(time.Second/tickInterval) / int(window/tickInterval)
	})
	return perSecond
}

// tiered puts as many subquorums of three inside each site as fit.
func tiered(sites, perSite int) geography {
	g := geography{sites: sites, perSite: perSite}
	for site := range sites {
		for i := range perSite / 3 {
			first := ident.Node(site*perSite + 3*i + 1)
			g.subquorums = append(g.subquorums, []ident.Node{first, first + 1, first + 2})
		}
	}
	return g
}

// flat is one group of all the nodes. They are at one site, to spare it the
// wide area's delays.
func flat(nodes int) geography {
	g := geography{sites: 1, perSite: nodes, subquorums: make([][]ident.Node, 1)}
	for i := range nodes {
		g.subquorums[0] = append(g.subquorums[0], ident.Node(i+1))
	}
	return g
}

// scaled returns the size of something in a test of scale.
func scaled(quick, full int) int {
	if *fullScale {
		return full
	}
	return quick
}

func scales() (sites []int, perSite int) {
	if *fullScale {
		return []int{1, 3, 7, 15}, 7
	}
	return []int{1, 3}, 3
}

func TestThroughputOfOneFlatGroupFalls(t *testing.T) {
	bubble.Serial(t)
	sizes, perSite := scales()
	before := capacity
	for _, sites := range sizes {
		got := throughput(t, flat(sites*perSite), everyBatch)
		if t.Logf("%d nodes: %d commands a second", sites*perSite, got); 3*got > 2*before {
			t.Errorf("that is not well below %d", before)
		}
		before = got
	}
}

// Ordering scales without limit. Following does not: each node's share of it
// grows with the whole cluster's throughput, and in the end takes all that the
// node has. Pacing the feeds, and sharing them out, only puts that off.
func TestThroughputGrowsWithSubquorums(t *testing.T) {
	bubble.Serial(t)
	sizes, perSite := scales()
	tariffs := []tariff{orderingOnly, everyMessage}
	if *fullScale {
		tariffs = append(tariffs, everyBatch, everyEntry)
	}
	for _, prices := range tariffs {
		t.Run(prices.name, func(t *testing.T) {
			var each float64
			for _, sites := range sizes {
				g := tiered(sites, perSite)
				got, n := throughput(t, g, prices), len(g.subquorums)
				each = cmp.Or(each, float64(got)/float64(n))
				share := float64(got) / (each * float64(n))
				t.Logf("%d nodes, %d subquorums: %d commands a second, %.2f of linear", sites*perSite, n, got, share)
				if got == 0 || share < prices.share && (prices.freeFollow || n <= 6) {
					t.Error("that is too few")
				}
			}
		})
	}
}
