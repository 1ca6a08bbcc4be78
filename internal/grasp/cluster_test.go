package grasp_test

import (
	"context"
	"sync"
	"testing"

	"packd/internal/nostr"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// TestInACluster repeats tests with PostgreSQL and a bucket in place of SQLite and the disk.
func TestInACluster(t *testing.T) {
	t.Run("Copies", TestCopiesFollowTheState)
	t.Run("Caps", TestAnonymousWritesAreCapped)
	t.Run("SharedQuota", TestPushesAtOnceShareTheOwnerQuota)
	if gittest.Long() {
		t.Run("Expiry", TestHeldAnnouncementExpiresAndRevives)
		t.Run("Restore", TestDeletingAStateRestoresThePreviousOne)
		t.Run("Admission", TestConformanceAdmission)
		t.Run("Push", TestConformancePush)
		t.Run("PullRefs", TestConformancePullRefs)
		t.Run("Purgatory", TestConformancePurgatory)
		t.Run("Identifiers", TestAnyIdentifierGetsItsOwnRepository)
		t.Run("Quota", TestOwnerQuota)
		t.Run("Moves", TestStateMovesRefsWithNoPush)
		t.Run("Race", TestOneStatePushedToTwoCopiesAtOnce)
		t.Run("Rules", TestRulesHoldForStates)
		t.Run("SecondLook", TestPushIsJudgedAgainUnderTheLock)
		t.Run("Offline", TestRepositoryGoesOfflineAndComesBack)
		t.Run("Retention", TestDeletionRequestsAreKeptForABoundedTime)
		t.Run("Removed", TestRemovedRepositoryStartsAfresh)
	}
}

// link joins the nodes of a test as a cluster would.
type link struct {
	locks *sync.Map
	other *world
}

func (l link) Lock(_ context.Context, key string) (func(), error) {
	lock, _ := l.locks.LoadOrStore(key, &sync.Mutex{})
	lock.(*sync.Mutex).Lock()
	return lock.(*sync.Mutex).Unlock, nil
}

func (l link) NotifyStored(ctx context.Context, id nostr.ID) {
	if err := l.other.service.OnStored(ctx, id); err != nil {
		l.other.t.Error(err)
	}
}

func (l link) NotifyEphemeral(_ context.Context, e *nostr.Event) { l.other.service.OnEphemeral(e) }

func TestTwoNodesShareOneDatabase(t *testing.T) {
	a := newWorld(t)
	b := &world{t: t, dir: a.dir, url: a.url, git: a.git}
	b.now.Store(a.now.Load())
	b.start() // its relay connection is to a, whose URL they share
	defer b.stop()
	locks := &sync.Map{}
	a.service.Peers, b.service.Peers = link{locks, b}, link{locks, a}
	a.handler.Store(b.handler.Load()) // from here on, Git talks to b
	watcher := nostrtest.Dial(t, a.url)
	watcher.Subscribe("issues", `{"kinds":[1621]}`)

	a.host(alice)
	a.reject(alice, "main", c2, "but the state has")
	state := a.hold(a.state(alice, "main", c2))
	a.push(alice, "main", c2)
	a.serves(state)
	if issue := a.accept(a.sign(bob, 1621, tag{"a", coordinate(alice)})); watcher.Next().Event.ID != issue.ID {
		t.Error("the other node's subscriber heard something else")
	}
}
