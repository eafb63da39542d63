package hc

import (
	"maps"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A site is a container's busiest once it has made two thirds of the accesses,
// and at least windowAccesses, in each of leadWindows in a row.
const (
	windowTicks    = 20
	windowAccesses = 4
	leadWindows    = 4

	// Over those windows it must also be this many standard deviations ahead of an
	// even split, which a slow trickle would otherwise achieve by chance.
	leadDeviations = 5

	// Older accesses are forgotten, so that a long lead cannot vouch for a weak one.
	maxLeadWindows = 2 * leadWindows
)

// traffic turns the nodes' access counters into each container's busiest site.
type traffic struct {
	counters map[ident.Node]map[GroupID]uint64 // as last heard
	window   map[GroupID]map[string]uint64     // accesses by site
	leads    map[GroupID]lead
}

// lead is a run of windows that one site has won.
type lead struct {
	site    string
	windows []tally
}

type tally struct{ own, all float64 }

func newTraffic() traffic {
	return traffic{counters: map[ident.Node]map[GroupID]uint64{}, window: map[GroupID]map[string]uint64{}}
}

// hear adds what a node has done since it was last heard to the window. A counter
// that is heard for the first time is of unknown age, and only sets the mark.
func (t *traffic) hear(n Node, counters map[GroupID]uint64) {
	last := t.counters[n.ID]
	if last == nil {
		last = map[GroupID]uint64{}
		t.counters[n.ID] = last
	}
	for id, count := range counters {
		before, known := last[id]
		if known && count == before {
			continue
		}
		if last[id] = count; !known {
			continue
		}
		if count > before { // or else the node has restarted
			count -= before
		}
		if t.window[id] == nil {
			t.window[id] = map[string]uint64{}
		}
		t.window[id][n.Site] += count
	}
}

// endWindow returns the busiest site of each container that has one.
func (t *traffic) endWindow() map[GroupID]string {
	leads, busiest := map[GroupID]lead{}, map[GroupID]string{}
	for id, bySite := range t.window {
		site, w := winner(bySite)
		if w.own < windowAccesses || 3*w.own < 2*w.all {
			continue
		}
		l := t.leads[id]
		if l.site != site {
			l = lead{site: site}
		}
		l.windows = append(l.windows[max(0, len(l.windows)+1-maxLeadWindows):], w)
		if leads[id] = l; l.clear() {
			busiest[id] = site
		}
	}
	t.leads = leads
	clear(t.window)
	return busiest
}

// winner may break a tie either way, since that is no majority.
func winner(bySite map[string]uint64) (site string, w tally) {
	for s, count := range bySite {
		if w.all += float64(count); float64(count) > w.own {
			site, w.own = s, float64(count)
		}
	}
	return site, w
}

func (l lead) clear() bool {
	var ahead, all float64
	for _, w := range l.windows {
		ahead, all = ahead+2*w.own-w.all, all+w.all
	}
	return len(l.windows) >= leadWindows && ahead*ahead >= leadDeviations*leadDeviations*all
}

// prune forgets the nodes that an epoch lacks, and its containers too once they
// take up room.
func (t *traffic) prune(e Epoch) {
	maps.DeleteFunc(t.counters, func(id ident.Node, _ map[GroupID]uint64) bool { return e.place(id) < 0 })
	for _, last := range t.counters {
		if len(last) > len(e.Containers) {
			maps.DeleteFunc(last, func(id GroupID, _ uint64) bool { return e.containerPlace(id) < 0 })
		}
	}
}
