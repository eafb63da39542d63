package hc

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func TestInvitationRules(t *testing.T) {
	h, ctx := startFounder(t).host, t.Context()
	core, edge, stale, key := [32]byte{1}, [32]byte{2}, [32]byte{3}, [32]byte{9}
	later := noon.Add(time.Hour)
	check(t, h.Invite(ctx, core, false, later, noon))
	check(t, h.Invite(ctx, edge, true, later, noon))
	check(t, h.Invite(ctx, stale, false, noon, noon))
	refused := func(want error, id, key [32]byte, name string, now time.Time) {
		t.Helper()
		checked := h.CheckInvitation(ctx, id, key, name, now)
		if _, _, err := h.Admit(ctx, id, key, Node{Name: name}, now); !errors.Is(err, want) || !errors.Is(checked, want) {
			t.Errorf("got %v when checking and %v when admitting, want %v", checked, err, want)
		}
	}
	refused(ErrInvitationUnknown, [32]byte{4}, key, "b", noon)
	refused(ErrInvitationExpired, stale, key, "b", noon)
	refused(ErrInvitationExpired, core, key, "b", later)
	refused(ErrNameTaken, core, key, "n1", noon)
	refused(errLabel, core, key, "", noon)
	refused(errLabel, core, key, strings.Repeat("x", maxLabelBytes+1), noon)
	check(t, h.CheckInvitation(ctx, core, key, "b", noon))

	// The invitation decides the kind, and the cluster the id.
	changed := h.EpochChanged()
	want := Node{ID: 2, Name: "b", Site: "s", Edge: true, Key: key}
	for _, now := range []time.Time{noon, later} {
		got, _, err := h.Admit(ctx, edge, key, Node{ID: 7, Name: "b", Site: "s"}, now)
		if err != nil || got != want {
			t.Errorf("admitted %+v, %v; want %+v", got, err, want)
		}
	}
	<-changed
	check(t, h.Invite(ctx, edge, false, later, noon)) // a repeat does not renew it
	refused(ErrInvitationUsed, edge, [32]byte{8}, "c", noon)
	if e := h.Epoch(); e.Number != 2 || len(e.Nodes) != 2 || len(e.Subquorums[0].Voters) != 1 {
		t.Errorf("epoch %+v", e)
	}
}

func TestInvitationsAreBoundedAndPruned(t *testing.T) {
	var s cluster
	invite := func(n int, now time.Time) (err error) {
		s, _, err = s.after(request{verb: verbInvite, now: now, invitation: invitation{id: [32]byte{byte(n), byte(n >> 8)}, expires: now.Add(time.Hour)}})
		return err
	}
	for n := range maxInvitations {
		check(t, invite(n, noon))
	}
	if err := invite(maxInvitations, noon); !errors.Is(err, errTooManyInvitations) {
		t.Errorf("got %v", err)
	}
	for i, step := range []struct {
		after time.Duration
		kept  int
	}{{time.Hour, 1}, {3 * time.Hour, 2}, {2 * invitationMemory, 1}} {
		if check(t, invite(maxInvitations+i, noon.Add(step.after))); len(s.invitations) != step.kept {
			t.Errorf("after %v: %d invitations, want %d", step.after, len(s.invitations), step.kept)
		}
	}
}

func TestNodeIDsStopAtLast(t *testing.T) {
	s := cluster{epoch: Epoch{LastNode: ident.Last - 1}, invitations: []invitation{{id: [32]byte{0}, expires: noon}, {id: [32]byte{1}, expires: noon}}}
	s, _, err := s.after(request{verb: verbAdmit, node: Node{Name: "a"}})
	if err != nil || s.epoch.Nodes[0].ID != ident.Last {
		t.Fatalf("got %+v, %v", s.epoch, err)
	}
	if _, _, err := s.after(request{verb: verbAdmit, invitation: invitation{id: [32]byte{1}}, node: Node{Name: "b"}}); !errors.Is(err, errNoMoreIDs) {
		t.Errorf("got %v", err)
	}
}

func TestLateRepeatDoesNotUndoAnAddress(t *testing.T) {
	s := cluster{epoch: Epoch{Nodes: []Node{{ID: 1, Addr: "a"}}}}
	for _, move := range []string{"ab", "bc", "ab"} {
		s, _, _ = s.after(request{verb: verbSetAddr, oldAddr: move[:1], node: Node{ID: 1, Addr: move[1:]}})
	}
	if got := s.epoch.Nodes[0].Addr; got != "c" {
		t.Errorf("the address is %q", got)
	}
}
