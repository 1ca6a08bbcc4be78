// Usage: node client.mjs SERVER_URL, in a Git repository with two commits on main.
// Every key, id, signature and match below is nostr-tools' own work. It knows no relay but this one.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { fetchRelayInformation } from 'nostr-tools/nip11'
import { npubEncode } from 'nostr-tools/nip19'
import { finalizeEvent, generateSecretKey, getPublicKey } from 'nostr-tools/pure'
import { Relay, useWebSocketImplementation } from 'nostr-tools/relay'
import WebSocket from 'ws'

useWebSocketImplementation(WebSocket)
const server = process.argv[2]
const relayURL = server.replace(/^http/, 'ws')
const patience = 120_000
setTimeout(() => assert.fail('timed out'), patience).unref()

const git = (...args) => execFileSync('git', args, { encoding: 'utf8', stdio: 'pipe' }).trim()
const [owner, visitor] = [generateSecretKey(), generateSecretKey()]
const clone = `${server}/${npubEncode(getPublicKey(owner))}/app.git`
const address = `30617:${getPublicKey(owner)}:app`
let clock = Math.floor(Date.now() / 1000) - 100
const sign = (key, kind, tags, content = '') => finalizeEvent({ kind, tags, content, created_at: clock++ }, key)

const relay = await Relay.connect(relayURL, { timeout: patience })
relay.publishTimeout = patience

// The library passes on only events that verify and that match the filter.
const query = filter => new Promise(resolve => {
  const ids = []
  const subscription = relay.subscribe([filter], {
    eoseTimeout: patience,
    onevent: event => ids.push(event.id),
    oneose: () => { subscription.close(); resolve(ids) },
  })
})

assert.deepEqual((await fetchRelayInformation(relayURL)).supported_grasps, ['GRASP-01'])

const announcement = sign(owner, 30617, [['d', 'app'], ['clone', clone], ['relays', relay.url]])
const state = sign(owner, 30618, [['d', 'app'], ['refs/heads/main', git('rev-parse', 'main~1')]])
assert.match(await relay.publish(announcement), /^purgatory:/)
assert.match(await relay.publish(state), /^purgatory:/)
assert.deepEqual(await query({ '#d': ['app'] }), [])

assert.throws(() => git('push', clone, 'main'), /but the state has/)
git('push', clone, 'main~1:refs/heads/main')
assert.deepEqual(await query({ '#d': ['app'] }), [state.id, announcement.id])

// Every character that encoders disagree about, so that the two sides must agree on the id.
const awkward = String.fromCharCode(...Array(160).keys()) + '\u2028\u2029\ufeff🦀'
const issue = sign(visitor, 1621, [['a', address], ['subject', awkward]], awkward)
const heard = new Promise(onevent => relay.subscribe([{ kinds: [1621], '#a': [address] }], { onevent }))
await relay.publish(issue)
assert.equal((await heard).content, awkward)
assert.deepEqual(await query({ authors: [issue.pubkey], since: issue.created_at, limit: 1 }), [issue.id])

await assert.rejects(relay.publish(sign(visitor, 1, [], 'about nothing')), /restricted:/)
await assert.rejects(relay.publish({ ...sign(visitor, 1621, [['a', address]]), content: 'altered' }), /invalid:/)
await relay.publish(sign(visitor, 5, [['e', issue.id]]))
assert.deepEqual(await query({ kinds: [1621] }), [])

relay.close()
console.log('done')
process.exit(0)
