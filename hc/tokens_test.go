package hc

import (
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

func TestTokensReachEveryNodeAndOutliveARestart(t *testing.T) {
	ctx, first := t.Context(), startFounder(t)
	edge := first.join("edge", true)
	_, changed := edge.host.Tokens()
	var creators sync.WaitGroup
	created := make([]Token, 8)
	for i := range created {
		creators.Go(func() {
			var err error
			if created[i], err = first.host.CreateToken(ctx, Token{Hash: [32]byte{byte(i)}, Expires: noon.Add(time.Hour)}, noon); err != nil {
				t.Error(err)
			}
		})
	}
	creators.Wait()
	<-changed
	for range 2 {
		check(t, first.host.RevokeToken(ctx, created[0].Number))
	}
	if first.host.RevokeToken(ctx, 9) == nil || !errors.Is(edge.host.RevokeToken(ctx, 1), errTokenOnEdge) {
		t.Error("revoked a token that never was, or from an edge")
	}
	check(t, edge.host.Root().Barrier(ctx))
	first.stop()
	_, listener := newLiveNode(t)
	first.start(listener, nil)
	check(t, first.host.Root().Barrier(ctx))
	for _, n := range []*liveNode{first, edge} {
		known, _ := n.host.Tokens()
		for i, want := range created {
			if has := slices.ContainsFunc(known, func(t Token) bool { return t.Number == want.Number && t.Hash == want.Hash }); has != (i > 0) {
				t.Errorf("node %d: having token %d is %t", n.host.self, want.Number, has)
			}
		}
	}
}

func TestALateRepeatBringsNoTokenBack(t *testing.T) {
	var s cluster
	create := request{verb: verbCreateToken, now: noon, token: Token{Number: 1, Expires: noon.Add(time.Hour)}}
	for i, r := range []request{create, create, {verb: verbRevokeToken, token: create.token}, create} {
		if s, _, _ = s.after(r); len(s.tokens.list) != 1-i/2 {
			t.Fatalf("after request %d: %v", i, s.tokens)
		}
	}
}

func TestTokensAreBoundedAndPruned(t *testing.T) {
	largest := Token{
		Number: math.MaxUint64, Name: strings.Repeat("x", maxTokenNameBytes), Prefix: strings.Repeat("x", maxTokenPrefixBytes),
		Rights: math.MaxUint8, Expires: noon,
	}
	s := tokens{list: slices.Repeat([]Token{largest}, maxTokens)}
	if size := len(codec.Encode(s.fields)); size > maxValueBytes {
		t.Errorf("%d bytes", size)
	}
	if _, err := s.create(Token{Number: 1, Prefix: largest.Prefix + "x"}, noon); !errors.Is(err, errTokenLabel) {
		t.Errorf("got %v", err)
	}
	if _, err := s.create(Token{Number: 1}, noon.Add(-time.Second)); !errors.Is(err, errTooManyTokens) {
		t.Errorf("got %v", err)
	}
	if _, err := s.create(Token{Number: 1}, noon); err != nil || len(s.list) != 1 {
		t.Errorf("got %v, and %d tokens", err, len(s.list))
	}
}
