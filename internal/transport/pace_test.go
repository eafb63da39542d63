package transport

import (
	"strings"
	"testing"
	"time"
)

// rates returns how often a machine dials, and writes on what it has dialled, in a second.
func (m *machine) rates() (dials, writes float64) {
	const seconds = 14
	d, w := m.dials.Load(), m.writes.Load()
	time.Sleep(seconds * time.Second)
	return float64(m.dials.Load()-d) / seconds, float64(m.writes.Load()-w) / seconds
}

func TestIdleEdgesShareAPingInterval(t *testing.T) {
	var writes [2]float64
	for i, edges := range []int{2, 5} {
		inTown(t, strings.Repeat("e", edges), nil, func(t *testing.T, m []*machine) {
			time.Sleep(2 * settleTime)
			var dials float64
			dials, writes[i] = m[0].rates()
			if open, _ := m[0].connections(); dials > 0 || open != 2*(edges-1) {
				t.Errorf("%v dials a second, and %d connections", dials, open)
			}
			m[1].stop()
			if time.Sleep(heardTimeout); m[0].Link(2).Up {
				t.Error("an edge that has stopped is still up")
			}
		})
	}
	if t.Logf("writes a second, with 1 peer and with 4: %v", writes); writes[1] > 1.25*writes[0] {
		t.Error("more peers cost more")
	}
}

func TestKnockingIsCheapAndAReturnIsNoticed(t *testing.T) {
	inTown(t, "eeecc", nil, func(t *testing.T, m []*machine) {
		time.Sleep(time.Second)
		laptop := m[0]
		laptop.unplug()
		time.Sleep(2 * settleTime)
		if dials, _ := laptop.rates(); dials > 2.2 {
			t.Errorf("without a network it dials %v times a second", dials)
		}
		before := laptop.dials.Load()
		if err := call(t, laptop.Conn(2, Bulk)); err == nil || laptop.dials.Load() > before+2 {
			t.Errorf("a call gave %v", err)
		}
		laptop.offline.Store(false)
		time.Sleep(2 * time.Second)
		for _, other := range m[1:] {
			if up, _ := other.find(1).nextPing(); !up || !laptop.Link(other.id).Up {
				t.Errorf("node %d has yet to notice, or be noticed", other.id)
			}
		}
		wantCalls(t, laptop, m[1])
	})
}
